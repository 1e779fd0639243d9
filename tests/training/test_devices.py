"""Without a GPU: the model sits on the meta device, and any operation that mixes devices fails."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pfm_lightning.config.settings import resolve
from pfm_lightning.model.flow import transport
from pfm_lightning.model.network import stack
from pfm_lightning.model.process.likelihood_fit import CorrelationFit, ProcessFit
from pfm_lightning.model.process.network_kernel import moment_loss
from pfm_lightning.tasks import completion, density, synthesis, synthetic_classifier
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.records import ClassRecords
from pfm_lightning.training.cohort import Cohort
from pfm_lightning.training.ensemble import Ensemble
from pfm_lightning.training.flow_data import FlowBatches
from pfm_lightning.training.flow_module import FlowMatchingModule
from pfm_lightning.training.kernel_data import PairBatches, latent_sample
from pfm_lightning.training.team import Team


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.dim()]
        assert len({x.device for x in tensors}) <= 1, f"{operation} mixes devices"
        return operation(*args, **kwargs or {})


@pytest.fixture(params=["default", "paper"])
def ensemble(request, simulate, monkeypatch):
    # torchdiffeq reads its grid's values, and autocast knows no meta device.
    monkeypatch.setattr(transport, "odeint", lambda f, y, t, method: (y + f(t[0], y))[None])
    autocast = torch.autocast
    monkeypatch.setattr(torch, "autocast", lambda _, *a, **k: autocast("cpu", *a, **k))
    table = simulate(10, classes=2).assign(age=lambda t: t.id * 1.5)
    table.loc[::4, "x1"] = np.nan
    columns = {"subject": "id", "time": "time", "label": "label", "covariates": ["age"]}
    options = {"data": columns | {"validation_fraction": 0}, "flow.patience": 0}
    settings = resolve(request.param, 0, options)
    made = Ensemble(Cohort.read(table, settings.data, 0), settings, torch.device("meta"))
    made.members = made.members[:1]
    made.final.model.uses_flow = True
    with OneDevice():
        yield made


def test_the_guard_catches_a_stray_tensor():
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.zeros(2, 2, device="meta") @ torch.zeros(2, 2)


def test_a_flow_step(ensemble):
    module = FlowMatchingModule(ensemble.settings.preset)
    module.network = stack([ensemble.final.model.field])
    batches = FlowBatches([ensemble], ensemble.settings.flow.path, 0, Team()).draw(0, (1, 8))
    module._losses(*(part[0] for part in batches)).sum().backward()
    assert all(weight.grad.is_meta for weight in module.network.parameters())


def test_a_kernel_step(ensemble):
    member = ensemble.final
    if ensemble.settings.kernel.loss == "moment":
        network = stack([member.model.kernel.network])
        inputs, latent = PairBatches([(ensemble, member)], 0, Team()).draw(0, (1, 8))
        moment_loss(latent[0], network(inputs[0]).view(2, 2, 2, 2, 8)).sum().backward()
        assert all(weight.grad.is_meta for weight in network.parameters())
        return
    sample, model = latent_sample(ensemble, member, Team()), member.model
    for fit in (
        CorrelationFit(model.kernel, sample, {}),
        ProcessFit(model.warp, model.process, sample, {}, True),
    ):
        assert fit.evaluate()[1].is_meta
        assert all(block.is_meta for block in fit.curvature().values())


@torch.no_grad()
def test_the_tasks(ensemble):
    fitted = replace(ensemble.final.fitted, model=copy.deepcopy(ensemble.final.model))
    batch = Batch.of(ensemble.cohort.panel, np.arange(2))
    records = ClassRecords(fitted, batch, 1)
    results = [density.batch_log_likelihood(records, form) for form in ("anchored", "copula")]
    results += [
        completion.complete_records(records, batch.present, 3, True, 0, c) for c in (True, False)
    ]
    drawn = synthesis.draw_records(records, batch.random((0,), (records.latent.shocks, 1)), True)
    results += [
        fitted.model.warp.inverse(drawn),
        *synthetic_classifier.training_sets(fitted, batch, 0),
    ]
    assert all(result.is_meta for result in results)
