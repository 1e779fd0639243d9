import lightning
import numpy as np
import pandas as pd
import pytest
import torch

import pfm_lightning as pfm

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
COLUMNS = {"subject": "id", "time": "time"}
PAPER = {"flow.max_steps": 400, "flow.learning_rate": 0.01, "kernel.learning_rate": 0.01}


def trained(data, folder, preset, **options):
    flow = pfm.FlowMatchingModule(preset, **options)
    lightning.Trainer(**QUIET).fit(flow, data)
    kernel = pfm.KernelFittingModule(flow)
    lightning.Trainer(**QUIET).fit(kernel, data)
    kernel.save(folder)
    return pfm.PanelFlow.load(folder)


@pytest.fixture(scope="module")
def two_kinds():
    """Subjects below 60 have one visit around 0, and the others five around 4."""
    rng = np.random.default_rng(0)
    ids = np.arange(120).repeat(np.where(np.arange(120) < 60, 1, 5))
    values = 4 * (ids >= 60) + 0.5 * rng.normal(size=120)[ids] + 0.1 * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "time": rng.random(len(ids)), "y": values})


class EveryVisitAlike(pfm.PanelDataModule):
    def sample_visits(self, subjects, size, generator):
        subject = torch.multinomial(subjects.counts.double(), size, True, generator=generator)
        return subject, (torch.rand(size, generator=generator) * subjects.counts[subject]).long()


@pytest.mark.parametrize(
    ("kind", "share"), [(pfm.PanelDataModule, 1 / 2), (EveryVisitAlike, 5 / 6)]
)
def test_the_flow_learns_what_the_sampler_draws(two_kinds, tmp_path, kind, share):
    data = kind(two_kinds, preset="paper", validation_fraction=0, **COLUMNS)
    model = trained(data, tmp_path, "paper", **PAPER, kernel={"max_steps": 0})
    drawn = model.sample(500, np.linspace(0.1, 0.9, 9), seed=0)
    assert (drawn.y > 2).mean() == pytest.approx(share, abs=0.06)


def test_the_kernel_learns_the_pairs_that_the_sampler_draws(tmp_path):
    class SameVisit(pfm.PanelDataModule):
        def sample_pairs(self, subjects, size, generator):
            subject, first, _ = super().sample_pairs(subjects, size, generator)
            return subject, first, first

    # Two independent visits. A kernel of rank 1 that sees all pairs has A(0)² + A(1)² = 1.
    table = pd.DataFrame({"id": np.arange(1200) // 2, "time": np.arange(1200) % 2})
    table["y"], shared = np.random.default_rng(0).normal(size=1200), []
    for kind in (pfm.PanelDataModule, SameVisit):
        data = kind(table, preset="paper", validation_fraction=0, **COLUMNS)
        options = PAPER | {
            "flow.max_steps": 0,
            "kernel.max_steps": 600,
            "kernel.learning_rate": 0.002,
        }
        model = trained(data, tmp_path / kind.__name__, "paper", **options)
        shared.append(model.sample(8000, [0, 1], noise=False, seed=0).y.var())
    assert shared == pytest.approx([0.5, 1], abs=0.12)


def test_the_likelihood_adds_up_the_records_that_the_sampler_chooses(two_kinds, tmp_path):
    class Frequent(pfm.PanelDataModule):
        def sample_records(self, subjects, generator):
            return torch.from_numpy(np.flatnonzero(subjects.ids >= 60))

    model = trained(Frequent(two_kinds, **COLUMNS), tmp_path, "default", flow={"max_steps": 0})
    drawn = model.sample(2000, [0.5], seed=0).y
    assert (drawn.mean(), drawn.std()) == pytest.approx((4, 0.5), abs=0.15)


def test_the_loaders_yield_standardised_visits_and_pairs_of_the_training_subjects(two_kinds):
    table = two_kinds.assign(time=100 * two_kinds.time, age=two_kinds.id % 7, x=two_kinds.y**2)
    table = table.sort_values(["id", "time"]).assign(x=lambda t: t.x.where(t.index % 5 > 0))
    data = pfm.PanelDataModule(table, covariates=["age"], batch_size=3000, **COLUMNS)
    (batch,), (pairs,) = data.train_dataloader(), data.pair_dataloader()
    seen, unseen = set(batch.subject.tolist()), set(next(iter(data.val_dataloader()))[0].tolist())
    assert (len(seen), len(unseen), len(seen | unseen)) == (96, 24, 120)
    table = table.assign(visit=table.groupby("id").cumcount()).set_index(["id", "visit"])
    for each in (batch, *pairs):
        rows = table.loc[list(zip(each.subject.tolist(), each.visit.tolist(), strict=True))]
        assert np.allclose(each.time, rows.time)
        assert np.allclose(
            each.values[:, 1], (rows.y - table.y.mean()) / table.y.std(ddof=0), atol=1e-5
        )
        assert np.array_equal(each.measured[:, 0], rows.x.notna()) and each.values.isfinite().all()
        assert np.corrcoef(each.context[:, 0], rows.age)[0, 1] == pytest.approx(1)
    assert torch.equal(pairs.first.subject, pairs.second.subject)
    assert (pairs.first.visit != pairs.second.visit).any() and (batch.time.diff() >= 0).all()


def test_the_loaders_serve_any_module_with_new_batches_in_each_epoch(two_kinds):
    class Line(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.line, self.first_rows = torch.nn.Linear(1, 1), set()

        def training_step(self, batch, index):
            self.first_rows.add(float(batch.time.sum()))
            return (self.line(batch.time[:, None]) - batch.values).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.2)

    table, module = two_kinds.assign(y=3 * two_kinds.time), Line()
    lightning.Trainer(max_steps=300, **QUIET).fit(
        module, pfm.PanelDataModule(table, preset="paper", **COLUMNS)
    )
    assert module.line.weight.item() == pytest.approx(1 / table.time.std(ddof=0), rel=0.02)
    assert len(module.first_rows) == 300


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda subject, visit: (subject, visit + 1), "a visit that its subject does not have"),
        (lambda subject, visit: (subject - 1, visit), "subjects from 0 to 119"),
        (lambda subject, visit: (subject, visit.float()), "int64"),
        (lambda subject, visit: (subject[1:], visit[1:]), "2 tensors of length size"),
    ],
)
def test_a_samplers_mistake_is_named(two_kinds, spoil, message):
    class Spoilt(pfm.PanelDataModule):
        def sample_visits(self, *given):
            return spoil(*super().sample_visits(*given))

    with pytest.raises(pfm.InputError, match=f"sample_visits.*{message}"):
        next(iter(Spoilt(two_kinds, validation_fraction=0, **COLUMNS).train_dataloader()))
