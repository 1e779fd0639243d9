import numpy as np
import pytest
import torch

from pfm_lightning.config.settings import resolve
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.fit.cohort import Cohort, assign_folds
from pfm_lightning.fit.curves import pieces as cutting
from pfm_lightning.fit.samplers import Subjects, uniform_visits


def panel_of(counts):
    times = np.concatenate([np.linspace(0, 1, count) for count in counts])
    subjects = np.arange(len(counts))
    offsets, values = offsets_from(np.array(counts)), np.arange(len(times), dtype=float)[:, None]
    return Panel(subjects, offsets, times, times, values, np.empty((len(counts), 0)), 0 * subjects)


def test_subjects_are_uniform_and_their_two_visits_uniform_and_independent():
    subjects = Subjects(panel_of([1, 2, 3, 4]), np.array([0, 1, 3]))
    subject, *visits = uniform_visits(subjects, 400_000, 2, torch.Generator().manual_seed(0))
    pairs = np.array([0, 1, 6])[subject, None] + np.stack(visits, axis=1)
    found, expected = np.zeros((2, 10, 10))
    np.add.at(found, tuple(pairs.T), 1 / len(pairs))
    for start, count in (0, 1), (1, 2), (6, 4):
        expected[start : start + count, start : start + count] = 1 / 3 / count**2
    assert np.allclose(found, expected, rtol=0.04, atol=0)


@pytest.mark.parametrize("fraction", [0, 0.2, 0.5])
def test_no_fold_takes_a_whole_class(fraction):
    labels = np.repeat([0, 1, 2], [2, 48, 50])
    folds = assign_folds(labels, fraction, seed=0)
    assert (folds == 0).mean() == fraction
    assert all(set(labels[folds != fold]) == {0, 1, 2} for fold in set(folds))


def test_validation_subjects_come_whole_and_raw(simulate):
    table = simulate(30)
    options = resolve("paper", 0, {"data": {"subject": "id", "time": "time"}}).data
    cohort = Cohort.read(table, options, seed=0)
    rows = table[table.id.isin(cohort.validation.ids)]
    assert len(cohort.validation) == 6
    assert sorted(cohort.validation.values[:, 0]) == sorted(rows.x1)
    smoothed = (cohort.targets.values != cohort.panel.values).any(1)
    assert np.array_equal(smoothed, (cohort.panel.counts >= 6)[cohort.panel.owners])


def test_long_records_are_cut_without_losing_or_repeating_a_visit():
    pieces = cutting.cut(panel_of([3, 100, 33]), np.arange(3), seed=0)
    assert sorted(pieces.values[:, 0]) == list(range(136))
    assert pieces.counts.max() <= 32
    assert len(cutting.cut(panel_of([3000]), np.arange(1), seed=0)) < 20
