"""Without a GPU: the model sits on the meta device, and any operation that mixes devices fails."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pfm_lightning.config.settings import resolve
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.work import Work
from pfm_lightning.model.shape import transport
from pfm_lightning.paper.fitting.correlation import CorrelationObjective
from pfm_lightning.recipes import new_fit
from pfm_lightning.tasks import synthetic_classifier
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.posterior import Posterior
from pfm_lightning.tasks.randomness import SubjectRandomness


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.dim()]
        assert len({x.device for x in tensors}) <= 1, f"{operation} mixes devices"
        return operation(*args, **kwargs or {})


@pytest.fixture(params=["default", "no start", "paper"])
def fit(request, simulate, monkeypatch):
    # torchdiffeq reads its grid's values, and autocast knows no meta device.
    monkeypatch.setattr(transport, "odeint", lambda f, y, t, method: (y + f(t[0], y))[None])
    autocast = torch.autocast
    monkeypatch.setattr(torch, "autocast", lambda _, *a, **k: autocast("cpu", *a, **k))
    table = simulate(10, classes=2).assign(age=lambda t: t.id * 1.5)
    table.loc[::4, "x1"] = np.nan
    columns = {"subject": "id", "time": "time", "label": "label", "covariates": ["age"]}
    options = {"data": columns | {"validation_fraction": 0}, "flow.patience": 0}
    options |= {"gaussian.start": request.param == "default"}
    settings = resolve(request.param.replace("no start", "default"), 0, options)
    made = new_fit(Cohort.read(table, settings.data, 0), settings)
    made.move_to(torch.device("meta"))
    made.members = made.members[:1]
    model = made.final.model
    model.uses_flow = True
    if request.param == "default":
        model.scores.flowing = [0, 2]
    with OneDevice():
        yield made


def test_the_guard_catches_a_stray_tensor():
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.zeros(2, 2, device="meta") @ torch.zeros(2, 2)


def test_a_likelihood_step(fit):
    member, group = fit.final, ProcessGroup()
    subjects = fit.training(member)
    likelihoods = [Work(fit, member, subjects, group).objective_of(subjects)]
    if fit.settings.kernel.loss != "moment" and fit.recipe.needs_kernel(member.model):
        likelihoods.append(CorrelationObjective(fit, member, fit.training(member), group))
    for likelihood in likelihoods:
        assert likelihood.evaluate(likelihood.point())[1].is_meta
        assert all(block.is_meta for block in likelihood.information().values())


@pytest.mark.parametrize("mixture", [False, True])
@torch.no_grad()
def test_the_tasks(fit, mixture):
    fitted, batch = fit.final.fitted, Batch.of(fit.cohort.panel, np.arange(2))
    law, random = fitted.law, SubjectRandomness(fitted, batch, (0,))
    records = Posterior(fitted, batch, 1).drawn_records(3, random)
    if fit.settings.gaussian.start and mixture:
        flow, like = fitted.model.mixture, fitted.model.scores.weights
        flow.weights, flow.rotation, flow.columns = like, like.new_zeros(4, 2), like.new_zeros(1)
        flow.keep([like.new_zeros(2, 3, *shape) for shape in ((2,), (2, 2), (2, 2))])
        law = fitted.law
    results = [
        Posterior(fitted, batch, 1, law).log_prob(),
        law.draw_given(records, batch.present, 3, True, random),
        fitted.model.warp.inverse(law.draw(records.visits, 1, True, random)),
        *synthetic_classifier.training_sets(fitted, batch, 0),
    ]
    assert all(result.is_meta for result in results)


@pytest.mark.slow
def test_whole_fits_on_a_pretended_device(checkout):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot pretend a device")
    script = [sys.executable, checkout / "tests/training/scripts/second_device.py"]
    path = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), *sys.path])}
    done = subprocess.run(
        [*script, "forecast", "wide", "paper"], env=path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
