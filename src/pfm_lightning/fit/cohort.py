"""A training table, read and split by subject."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.axis import unvisited_stretches
from pfm_lightning.data.baseline import find_baseline
from pfm_lightning.data.courses import Course
from pfm_lightning.data.covariates import recover_values
from pfm_lightning.data.denoising import denoise
from pfm_lightning.data.design import Design
from pfm_lightning.data.detection import modelled_domain
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.extremes import far_cells, real_extremes, settled_cells
from pfm_lightning.data.follow_up import FollowUp
from pfm_lightning.data.invariants import at_time
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import differs_off_schedule
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.weights import representative
from pfm_lightning.ingest.everyone import with_empty_visits, with_everyone
from pfm_lightning.ingest.reading import Account, read_training
from pfm_lightning.ingest.training_table import training_source
from pfm_lightning.io.names import counted
from pfm_lightning.simulation import Simulation
from pfm_lightning.tasks.batches import Cap, some_subjects

FOLDS = 5
_MOST_VALIDATION_SUBJECTS = 2000
_FOR_THE_DESIGN = Cap(40, 3000, values=60_000)
_SCORED = Cap(40, 400, values=25_000)


@dataclass(frozen=True)
class Cohort:
    """`folds` [n] numbers each subject's fold; fold 0 holds the validation subjects, if any.

    `everyone` is `panel`, followed by the subjects without a label or a measurement. `marks` has
    the time-varying covariates also of rows without a measurement, if there are such.
    """

    schema: Schema
    panel: Panel
    account: Account
    folds: Ints
    denoised: bool
    simulation: Simulation | None
    detects_domains: bool
    detect_errors: bool | None
    everyone: Panel
    marks: Panel | None = None

    @classmethod
    def read(cls, table: Any, options: DataOptions, seed: int) -> "Cohort":
        """Read `table`, or else the file, R data set or simulation that `options` name."""
        source, options, simulation = training_source(table, options)
        schema, panel, account = read_training(source, options)
        everyone, marks = panel, None
        if account.reasons and schema.varying:
            marks = with_empty_visits(source, schema)
        if account.reasons or isinstance(source, tuple):
            everyone = with_everyone(panel, source, schema)
        if others := len(everyone) - len(panel):
            line = (
                f"Means and contrasts also count {counted(others, 'subject')} without a "
                f"{'label or a ' * bool(schema.label)}measurement, whom the fit sets aside."
            )
            account = replace(account, lines=(*account.lines, line))
        if not schema.classes:
            panel, everyone = (replace(each, labels=0 * each.labels) for each in (panel, everyone))
        folds = folds_of(panel, options.validation_fraction, seed)
        rules = bool(options.detect_domains), options.detect_errors
        denoised = bool(options.denoise)
        return cls(schema, panel, account, folds, denoised, simulation, *rules, everyone, marks)

    @cached_property
    def settled(self) -> Mask:
        """Of `everyone`, the cells that are real however far out they lie."""
        return settled_cells(self.schema.domains, self.everyone)

    @cached_property
    def _far(self) -> Mask:
        return far_cells(self.everyone) & ~self.settled & (self.detect_errors is not False)

    @cached_property
    def extremes(self) -> Mask:
        """Of `everyone`, the cells that lie far from all others, and too orderly to be mistakes."""
        values = self.everyone.exact
        return real_extremes(self.everyone, self._far, values - np.nanmedian(values, axis=0))

    @cached_property
    def isolated(self) -> Mask:
        """Of `everyone`, those that lie as far and stand alone, as shows before any model."""
        return self._far & ~self.extremes

    @cached_property
    def without_isolated(self) -> Panel:
        """`panel` as it may steer the model's spread and transformation."""
        visits = len(self.panel.times)
        return self.panel.blanked(self.isolated[:visits])

    def modelled_schema(self, thresholds: bool) -> Schema:
        """The schema with all that is detected from format 2 on, and not in a run's fingerprint.

        Point masses need a model with `thresholds`.
        """
        if thresholds not in self._schemas:
            self._schemas[thresholds] = self._detected(thresholds)
        return self._schemas[thresholds]

    @cached_property
    def _schemas(self) -> dict[bool, Schema]:
        return {}

    def _detected(self, thresholds: bool) -> Schema:
        panel = self.without_isolated
        domains = tuple(
            self._pinned_for_all(
                modelled_domain(domain, panel, feature, self.detects_domains, thresholds), feature
            )
            for feature, domain in enumerate(self.schema.domains)
        )
        unvisited = unvisited_stretches(panel.times[panel.measured])
        schema, typical = self.schema, self.panel.select(representative(self.panel))
        follow_up = FollowUp.fit(
            typical, schema.axis, len(schema.kinds), schema.predictors(typical)
        )
        schema = replace(schema, domains=domains, unvisited=unvisited, follow_up=follow_up)
        schema = replace(schema, courses=self._courses(), design=self._design(typical))
        if not thresholds:
            return schema
        domains = tuple(
            replace(domain, baseline=find_baseline(panel, feature, schema.covariates))
            for feature, domain in enumerate(domains)
        )
        differing = (
            name for a, name in enumerate(schema.features) if differs_off_schedule(panel, a)
        )
        return replace(schema, domains=domains, off_schedule=tuple(differing))

    def _design(self, typical: Panel) -> Design:
        schema, panel = self.schema, typical.select(some_subjects(typical, _FOR_THE_DESIGN))
        names = [covariate.name for covariate in schema.covariates]
        columns = dict(zip(names, recover_values(schema.covariates, panel.covariates), strict=True))
        columns |= zip(schema.features, panel.values.T, strict=True)
        if panel.varying is not None:
            columns |= zip((each.name for each in schema.varying), panel.varying.T, strict=True)
        panel = panel.distinct_times()
        known = schema.predictors(panel), schema.empty_cells(panel.values)
        return Design.fit(panel, *known, columns, names)

    def _courses(self) -> tuple[Course, ...]:
        if not self.schema.varying:
            return ()
        panel = self.marks or self.panel
        panel = panel.select(np.random.default_rng(0).permutation(len(panel)))
        pairs = zip(self.schema.varying, cast(Floats, panel.varying).T, strict=True)
        return tuple(Course.fit(*pair, panel, self.schema.predictors(panel)) for pair in pairs)

    def _pinned_for_all(self, domain: Domain, feature: int) -> Domain:
        times, cells = self.everyone.times, self.everyone.values[:, feature]
        pinned = tuple(
            (time, value)
            for time, value in domain.pinned
            if not (np.abs(cells[at_time(times, time)] - value) > 0).any()
        )
        return replace(domain, pinned=pinned)

    @cached_property
    def targets(self) -> Panel:
        """What the two stages are trained on. Scores always use the raw `panel`."""
        return denoise(self.panel) if self.denoised else self.panel

    @cached_property
    def validation_subjects(self) -> Ints:
        """The places of those in `validation`."""
        held_out = np.flatnonzero(self.folds == 0)
        held_out = held_out[representative(self.panel.select(held_out))]
        return held_out[some_subjects(self.panel.select(held_out), _SCORED)]

    @cached_property
    def validation(self) -> Panel:
        """The validation subjects, or of many a random part that is quick to score."""
        return self.panel.select(self.validation_subjects)

    def fingerprint(self) -> str:
        """A digest of everything read from the table."""
        return fingerprint(self.schema, self.panel)

    @cached_property
    def split_fingerprint(self) -> str:
        """A digest of that, the folds and the denoising."""
        whole = f"{self.fingerprint()}{self.denoised}".encode() + self.folds.tobytes()
        return hashlib.sha256(whole).hexdigest()


def fingerprint(schema: Schema, panel: Panel) -> str:
    """A digest of a table as it was read."""
    fitted_to = replace(schema, references={}).to_dict()
    digest = hashlib.sha256(json.dumps([fitted_to, [*map(str, panel.ids)]]).encode())
    for array in (panel.offsets, panel.times, panel.values, panel.covariates, panel.labels):
        digest.update(array.tobytes())
    for later in (panel.censoring, panel.varying, panel.outcomes, panel.clusters, panel.weights):
        digest.update(b"" if later is None else later.tobytes())
    return digest.hexdigest()


def folds_of(panel: Panel, validation_fraction: float, seed: int) -> Ints:
    """Whole clusters go into a fold, unless they are too few or a fold would take a whole class."""
    units, firsts = panel.units, np.unique(panel.units, return_index=True)[1]
    folds = assign_folds(panel.labels[firsts], validation_fraction, seed)[units]
    spread_out = all(np.ptp(folds[panel.labels == label]) for label in np.unique(panel.labels))
    if len(firsts) >= 2 * FOLDS and spread_out:
        return folds
    return assign_folds(panel.labels, validation_fraction, seed)


def assign_folds(labels: Ints, validation_fraction: float, seed: int) -> Ints:
    """Deal subjects into folds class by class, so that no fold takes a whole class."""
    order = np.random.default_rng(seed).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    wanted = min(int(validation_fraction * len(labels)), _MOST_VALIDATION_SUBJECTS)
    wanted = max(wanted, validation_fraction > 0)
    # Evenly spaced and never neighbours, since at most half are wanted.
    held = np.diff(np.arange(len(labels) + 1) * wanted // len(labels)) > 0
    folds = np.zeros_like(labels)
    folds[order[~held]] = 1 + np.arange((~held).sum()) % (FOLDS - (wanted > 0))
    return folds
