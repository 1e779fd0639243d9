"""The ways to a draw with events agree, on stored models that have two variance groups."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ks_2samp

from pfm_lightning import PanelFlow
from pfm_lightning.estimator import fitted_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.tasks.batches import Batch, Cap, merge, some_subjects
from pfm_lightning.tasks.posterior import Posterior
from pfm_lightning.tasks.randomness import SubjectRandomness

DRAWS = 2000


@pytest.fixture(scope="module", params=["2-joint", "3-joint"], ids=["gaussian", "flow"])
def stored(request, checkout):
    folder = checkout / "tests/model/formats" / request.param
    model, table = PanelFlow.load(folder), pd.read_csv(folder / "visits.csv")
    return model, table, read_visits(table, fitted_of(model).schema)


@torch.no_grad()
def test_values_and_hazards_go_together_alike_for_few_cells_and_for_whole_paths(stored):
    fitted, first = fitted_of(stored[0]), stored[2].select(np.arange(1))
    first, found = first.keep_visits(np.arange(len(first.times)) == 0), []
    for times in ([0.9], np.linspace(0.1, 0.9, 60)):
        panel, positions = merge(first, first.all_at(np.array(times)), reuse_visits=False)
        batch = Batch.of(panel, np.arange(1))
        posterior, random = Posterior(fitted, batch, 0), SubjectRandomness(fitted, batch, (0,))
        wanted = np.isin(batch.visits, positions)
        values, channels = posterior.draw_with_channels(wanted, DRAWS, True, random)
        found.append(torch.cat([values[-1], channels[0, :, -3]], dim=1).numpy())
    assert ks_2samp(*found).pvalue.min() > 0.001
    assert ks_2samp(found[0][:, -1], posterior.channels(2048)[0, :, -3, -1]).pvalue > 0.001
    assert np.corrcoef(found[0].T) == pytest.approx(np.corrcoef(found[1].T), abs=0.1)


def test_with_events_a_subjects_draws_do_not_depend_on_the_others(stored):
    model, table, _ = stored
    at = table[(table.id != 2) | ~table.id.duplicated()].assign(level=np.nan)
    known = table[~table.id.duplicated()]
    everyone = model.complete(known, at, draws=20, seed=5)
    for subject in (2, 4):
        alone = model.complete(known[known.id == subject], at[at.id == subject], draws=20, seed=5)
        assert np.allclose(everyone.level[everyone.id == subject], alone.level, atol=1e-6)


def test_some_subjects_keep_to_the_values_between_the_fewest_and_the_most(stored):
    panel = replace(stored[2], values=np.nan_to_num(stored[2].values))
    each = int(panel.cell_counts.max())
    counts = [len(some_subjects(panel, Cap(3, 12, values))) for values in (0, 7 * each + 1, 10**9)]
    assert counts == [3, 7, 12]
