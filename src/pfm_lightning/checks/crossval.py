"""Cross-validation by subject. It is handed the function that fits."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Ints
from pfm_lightning.checks.calibration import Scores, hide_and_predict
from pfm_lightning.checks.classification import (
    classification_figures,
    schedule_figures,
    stratified_folds,
)
from pfm_lightning.checks.plain import plain_probabilities, plain_risks
from pfm_lightning.checks.risk import Window, risk_figures, window_risks, windows
from pfm_lightning.checks.verdict import THOROUGH, completion_summary, feature_spread
from pfm_lightning.config.data import DataOptions, DomainOptions
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.data.covariates import recover_values
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.reading import read_training, read_visits, subject_keys
from pfm_lightning.ingest.training_table import training_source
from pfm_lightning.io.categories import key_of
from pfm_lightning.io.files import read_table
from pfm_lightning.io.names import listing, with_columns
from pfm_lightning.microbiome import fit_components, read_study
from pfm_lightning.tasks.classification import bayes_probabilities, stacked_probabilities
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthetic_classifier import synthetic_probabilities
from pfm_lightning.tasks.tables import check_method, read_priors, whole_number

FoldResult = dict[str, np.ndarray]
FitMany = Callable[[list[pd.DataFrame], DataOptions], list[Fitted]]
# More than the rounding of model time, so that a visit at a landmark stays before it.
_TIE = 1e-8


@dataclass(frozen=True)
class CrossValidation:
    """`predictions` has one row a subject, from the model that left it out; `metrics` sums up."""

    predictions: pd.DataFrame
    metrics: dict[str, Any]


class Folds:
    """A table dealt into folds by subject, or by cluster if it has any.

    The whole table is read only to know the subjects and their classes. Everything that is fitted,
    from domains to microbiome components, is fitted again from each fold's training rows.
    """

    def __init__(
        self,
        table: Any,
        options: DataOptions,
        microbiome: MicrobiomeOptions | None,
        folds: int | str,
        methods: Sequence[str],
        priors: Any,
        seed: int,
        window: tuple[Any, Any] = (None, None),
    ) -> None:
        self.microbiome, self.seed, self.notes = microbiome, seed, []
        if microbiome is None:
            source, self.options, _ = training_source(table, options)
            self.table = read_table(source, self.options)
        else:
            if table is not None or options.path or options.rdataset or options.simulate:
                raise InputError("Give either a table or a microbiome study, not both.")
            self.study = read_study(microbiome)
            self.notes.append(str(self.study.account))
            roles = {name: getattr(microbiome, name) for name in ("subject", "time", "label")}
            components = fit_components(self.study, microbiome)
            self.options = replace(options, **roles, features=list(components.names))
            self.table = components.apply(self.study)
        self.schema, self.panel, self.account = read_training(self.table, self.options)
        self.options = replace(self.options, features=self.schema.written)
        # Every fold asks about the categories in one order.
        domains = {k: v for k, v in self.options.domains.items() if v.categories is None}
        domains |= {k: DomainOptions(categories=[*v]) for k, v in self.schema.categories.items()}
        self.options = replace(self.options, domains=domains)
        self._position = {key_of(subject): i for i, subject in enumerate(self.panel.ids.tolist())}
        self._row_subjects = self._positions(subject_keys(self.table, self.options))

        subjects, labels = len(self.panel), np.maximum(self.panel.labels, 0)
        units, firsts = self.panel.units, np.unique(self.panel.units, return_index=True)[1]
        if folds != "loo":
            whole = " of folds of whole clusters" * bool(self.schema.clustering)
            folds = whole_number(f"folds ('loo' or a number{whole})", folds, 2, len(firsts))
        self.count = len(firsts) if folds == "loo" else int(folds)
        self.of_subject = stratified_folds(labels[firsts], self.count, seed)[units]
        self.windows: list[Window] = []
        self._asked = any(part is not None for part in window)
        if (outcomes := self.panel.outcomes) is not None:
            self.windows = windows(self.schema, outcomes, outcomes[:, 1].max(), *window)
        elif self._asked:
            raise InputError("A landmark and horizons need events. Give event_time and event.")
        self._rarities = list(self._find_rarities())
        names = [methods] if isinstance(methods, str) else methods
        self.methods = [check_method(method) for method in dict.fromkeys(names)]
        if not self.methods:
            raise InputError("methods is empty. Give some of 'stacked', 'bayes' and 'synthetic'.")
        # A fold's own class shares lean away from the classes that it holds out, biasing the AUC.
        shares = np.bincount(labels) / subjects
        self.priors = shares if priors is None else read_priors(self.schema, priors)

    @property
    def config(self) -> dict[str, Any]:
        """What a cross-validation's config has, besides that of a fit."""
        priors = self.priors.tolist() if self.schema.classes else None
        config: dict[str, Any] = {"folds": self.count, "methods": self.methods, "priors": priors}
        config |= {"microbiome": asdict(self.microbiome)} if self.microbiome else {}
        return config | ({"windows": self.windows} if self.windows else {})

    def _find_rarities(self) -> Iterator[str]:
        """A message for each covariate with a level or a gap that only one fold has."""
        schema, panel = self.schema, self.panel
        columns = [
            (values, self.of_subject)
            for values in recover_values(schema.covariates, panel.covariates)
        ]
        if panel.varying is not None:
            columns += [(values, self.of_subject[panel.owners]) for values in panel.varying.T]
        for covariate, (values, folds) in zip(
            (*schema.covariates, *schema.varying), columns, strict=True
        ):
            empty, levels = np.isnan(values), getattr(covariate, "levels", ())
            if not np.ptp(folds[~empty]):
                raise InputError(
                    f"Only the subjects of one fold have a value of '{covariate.name}', so it "
                    "cannot be fitted without them. Leave it out, or use more folds."
                )
            kinds = {f"'{level}'": values == code for code, level in enumerate(levels)} | {
                "empty": empty
            }
            if rare := [
                kind for kind, has in kinds.items() if has.any() and not np.ptp(folds[has])
            ]:
                yield (
                    f"'{covariate.name}' is {listing(rare, 5)} in one fold only. The model that "
                    "left that fold out takes it as average for those subjects."
                )

    def _positions(self, ids: np.ndarray) -> Ints:
        codes, distinct = pd.factorize(ids)
        found = [self._position.get(key_of(subject), -1) for subject in distinct.tolist()]
        return np.array([*found, -1])[codes]

    def _split(self, fold: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        used = self._row_subjects >= 0
        held_out = used & (self.of_subject[self._row_subjects] == fold)
        table, train = self.table, used & ~held_out
        if self.microbiome is not None:
            table = fit_components(self.study, self.microbiome, train).apply(self.study)
        return table[train], table[held_out]

    def run(self, folds: Sequence[int], fit_many: FitMany) -> list[FoldResult]:
        """Fit without each of `folds`, and score its subjects."""
        with warnings.catch_warnings():
            # Held-out subjects often lie a little outside their fold's range; nothing to mend.
            warnings.simplefilter("ignore", PanelWarning)
            try:
                training, tests = zip(*map(self._split, folds), strict=True)
                return list(
                    map(self._score, fit_many(list(training), self.options), training, tests)
                )
            except InputError as error:
                raise InputError(f"With one fold's subjects left out: {error}") from error

    def _score(self, fitted: Fitted, training: pd.DataFrame, test: pd.DataFrame) -> FoldResult:
        known, panel = (
            read_visits(table, fitted.schema, lenient=True, outcomes=True)
            for table in (training, test)
        )
        result: FoldResult = {"members": self._positions(panel.ids)}
        if self.windows:
            if fitted.schema.kinds != self.schema.kinds:
                raise InputError("a kind of event has no subject left. Merge rare kinds.")
            # Each fold's model has a clock of its own.
            ours, theirs = self.schema.axis, fitted.schema.axis
            spans = theirs.scale(
                ours.start + (np.array(self.windows) + _TIE) * (ours.stop - ours.start)
            )
            result["risks"] = window_risks(fitted, panel, spans.tolist())
            result["plain risks"] = plain_risks(fitted.schema, known, panel, spans.tolist())
        if self.schema.classes:
            if fitted.schema.classes != self.schema.classes:
                raise InputError("a class has no subject left. Merge rare classes, or drop them.")
            result["plain"] = plain_probabilities(fitted.schema, known, panel, self.priors)
            if "stacked" in self.methods:
                result["stacked"] = stacked_probabilities(fitted, panel, self.priors)
            if "bayes" in self.methods:
                result["bayes"] = bayes_probabilities(fitted, panel, self.priors)
            if "synthetic" in self.methods:
                result["synthetic"] = synthetic_probabilities(fitted, panel, self.priors, self.seed)
            return result
        result["log_likelihood"] = log_likelihood(fitted, panel)
        if scores := hide_and_predict(fitted, panel, THOROUGH.budget // self.count, self.seed):
            result["subjects"] = result["members"][scores.subjects]
            # A feature that is constant in this fold's training rows has no scores.
            present = np.isin(self.schema.features, fitted.schema.features)
            for name in ("truth", "crps", "ranks", "covered"):
                values = getattr(scores, name)
                result[name] = np.full((*values.shape[:-1], len(present)), np.nan)
                result[name][..., present] = values
        return result

    def summarise(self, results: Sequence[FoldResult]) -> CrossValidation:
        """Pool the results of all folds."""
        schema, panel = self.schema, self.panel

        def joined(name: str) -> np.ndarray:
            parts = [result[name] for result in results if name in result]
            return np.concatenate(parts, axis=int(name == "covered"))

        order = np.argsort(joined("members"))
        in_all = set.intersection(*map(set, results))
        columns: dict[str, Any] = {"fold": self.of_subject}
        metrics: dict[str, Any] = {"subjects": len(panel), "folds": self.count}
        metrics["warnings"] = self._rarities
        named: dict[str, Any] = {schema.subject: panel.ids}
        if schema.label is not None:
            named[schema.label] = pd.Index(schema.classes)[panel.labels]
            for method in (name for name in (*self.methods, "plain") if name in in_all):
                probabilities = joined(method)[order]
                pairs = zip(schema.classes, probabilities.T, strict=True)
                columns |= {f"{method}:{name}": values for name, values in pairs}
                metrics[method] = classification_figures(
                    probabilities, panel.labels, schema.classes
                )
            metrics["schedule"] = schedule_figures(panel, schema.classes, self.seed)
        else:
            columns["log_likelihood"] = joined("log_likelihood")[order]
            metrics["log_likelihood"] = float(columns["log_likelihood"].mean())
            if any("crps" in result for result in results):
                scores = Scores(*(joined(field.name) for field in fields(Scores)))
                metrics |= completion_summary(scores, schema.features, feature_spread(panel.values))
        if self.windows and panel.outcomes is not None:
            found = joined("risks")[order]
            plain = joined("plain risks")[order] if "plain risks" in in_all else None
            metrics["risk"] = risk_figures(
                found, plain, panel.outcomes, self.windows, schema, self._asked
            )
            for (window, kind), risks in zip(
                product(self.windows, schema.kinds), found.reshape(len(panel), -1).T, strict=True
            ):
                columns[":".join(["risk", str(kind), *map(schema.axis.text, window)])] = risks
        return CrossValidation(pd.DataFrame(with_columns(named, columns)), metrics)
