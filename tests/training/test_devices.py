"""Without a GPU: the model sits on the meta device, and any operation that mixes devices fails."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from pfm_lightning import FlowMatchingModule, PanelDataModule
from pfm_lightning.config.settings import resolve
from pfm_lightning.fitting.batches import PairRequest, VisitRequest
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit, Outline, architecture
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.steps.interface import Work
from pfm_lightning.model.flow import transport
from pfm_lightning.paper.fitting.correlation import CorrelationObjective
from pfm_lightning.paper.fitting.kernel_data import PairExamples
from pfm_lightning.paper.model.network_kernel import moment_loss
from pfm_lightning.tasks import completion, density, synthetic_classifier
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.randomness import SubjectRandomness
from pfm_lightning.training.recipes import recipe_for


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
    cohort = Cohort.read(table, settings.data, 0)
    shape = architecture(cohort.schema, settings)
    made = CohortFit(Outline.of(cohort, recipe_for(shape)), settings, shape, recipe_for(shape))
    made.attach(cohort, torch.device("meta"))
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


def drawn(request):
    """A batch, moved as Lightning moves it."""
    return tree_map(lambda tensor: tensor.to("meta"), request.draw(PanelDataModule()))


def test_a_flow_step(fit):
    module = FlowMatchingModule(fit.settings.preset)
    module.network = fit.final.model.field.joined([])
    training = fit.recipe.flow_training(fit, 0)
    # SciPy turns the scores on the host, which needs their values.
    with mock.patch.object(torch.Tensor, "cpu", lambda self: torch.ones(self.shape).double()):
        training.prepare(ProcessGroup(), 0)
    streams, shape = training.streams(ProcessGroup()), (8, training.dimensions)
    batch = drawn(VisitRequest(streams, range(1), 1, *shape, [training.versions()] * len(streams)))
    module.losses(*(part[0] for part in training.examples(batch, 0))).sum().backward()
    assert all(weight.grad.is_meta for weight in module.network.parameters())


def test_a_likelihood_or_kernel_step(fit):
    member, group = fit.final, ProcessGroup()
    likelihoods = [Work(fit, member, fit.training(member), group).objective]
    if fit.settings.kernel.loss == "moment":
        network = member.model.kernel.network.joined([])
        examples = PairExamples([(fit, member)], group)
        inputs, latent = examples.of(drawn(PairRequest(examples.streams, range(1), 1, 8)))
        moment_loss(latent[0], network(inputs[0]).view(2, 2, 2, 2, 8)).sum().backward()
        assert all(weight.grad.is_meta for weight in network.parameters())
    elif fit.recipe.needs_kernel(member.model):
        likelihoods.append(CorrelationObjective(fit, member, fit.training(member), group))
    for likelihood in likelihoods:
        assert likelihood.evaluate(likelihood.point())[1].is_meta
        assert all(block.is_meta for block in likelihood.information().values())


@pytest.mark.parametrize("joint", [False, True])
@torch.no_grad()
def test_the_tasks(fit, joint):
    fitted, batch = fit.final.fitted, Batch.of(fit.cohort.panel, np.arange(2))
    law, random = fitted.law, SubjectRandomness(fitted, batch, (0,))
    records = completion.drawn_records(batch, 1, 3, random)
    if fit.settings.gaussian.start and joint:
        flow, like = fitted.model.joint, fitted.model.scores.weights
        flow.weights, flow.rotation, flow.columns = like, like.new_zeros(4, 2), like.new_zeros(1)
        flow.keep([like.new_zeros(2, 3, *shape) for shape in ((2,), (2, 2), (2, 2))])
        law = fitted.law
    results = [
        density.batch_log_likelihood(fitted, law, batch, 1),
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
