"""`PanelFlow`: tables in, tables out."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import pandas as pd
import torch

from pfm_lightning.checks.results import Checks
from pfm_lightning.checks.verdict import THOROUGH
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.config.networks import ROLES, TRAINING, read_networks
from pfm_lightning.config.settings import SECTIONS, Settings, build, nest, resolve
from pfm_lightning.config.trainer import check_trainer, dry_run
from pfm_lightning.errors import InputError
from pfm_lightning.inference.effects import effects
from pfm_lightning.inference.sensitivity import sensitivity
from pfm_lightning.inference.tables import Request, contrast, mean
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.io.formats import is_frame
from pfm_lightning.paper.flow_model import PanelFlowModel
from pfm_lightning.tasks import components, risk_tables, sample_table, tables
from pfm_lightning.tasks.associations import associations
from pfm_lightning.tasks.centiles import CENTILES, centile_table
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.importance import importance
from pfm_lightning.tasks.z_scores import z_table
from pfm_lightning.trajectories.classes import TrajectoryClasses, find_classes

if TYPE_CHECKING:
    from pfm_lightning.checks.crossval import CrossValidation
    from pfm_lightning.report.audit import Audit

Folder = str | os.PathLike[str]
Table: TypeAlias = pd.DataFrame | str | os.PathLike[str] | tuple[Any, Any]
Names = Sequence[str] | None

_COLUMNS = (
    *("subject", "time", "features", "label", "covariates", "varying_covariates"),
    *("event_time", "event", "cluster"),
)


class PanelFlow:
    """A generative model of sparse, irregular, multivariate longitudinal data.

    A table is a path, or a table of pandas, polars or Arrow, with one row a visit. It may come as
    a pair with a second one that has one row a subject. Results carry the user's column names,
    ids, times and units. A mistake raises `InputError`.

    Args:
        preset: "default"; "forecast", whose further flow sharpens `bands` and `complete`; or
            "paper" for the published recipe.
        seed: Seed of the fit.
        options: Config sections as dictionaries: `data`, `gaussian`, `flow`, `kernel`,
            `forecast`, `trainer`. `field`, `kernel_network` and `forecast_network` take your own
            networks: each is called with the numbers of inputs and outputs, and returns a torch
            module. `optimizer` and `lr_scheduler` are as in a config, or classes, and so are
            `flow_module`, `kernel_module` and `forecast_module`: your subclasses of the stages.

    Attributes:
        metrics: After `fit`, how the fit went and its figures on the validation subjects.
    """

    def __init__(self, preset: str = "default", seed: int = 0, **options: Any) -> None:
        self._params: dict[str, Any] = dict.fromkeys(
            ("preset", "seed", *SECTIONS, *ROLES, *TRAINING)
        )
        self._configure({"preset": preset, "seed": seed} | options)
        self._model: Fitted | None = None
        self.metrics: dict[str, Any] = {}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments as they were given, as scikit-learn's `clone` needs them."""
        return dict(self._params)

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next fit, and return this model.

        `flow={...}` replaces that section, and `flow__max_steps=0` sets one of its options.
        `data__encoding` also holds for the tables that the fitted model is given from now on.
        """
        self._configure({name.replace("__", ".", 1): value for name, value in params.items()})
        if self._model is not None:
            self._model = self._model.with_encoding(self._settings.data.encoding)
        return self

    def _configure(self, changes: dict[str, Any]) -> None:
        params = dict(self._params)
        # Whole sections go first, so that single options are laid over them.
        for name, value in sorted(changes.items(), key=lambda change: "." in change[0]):
            name = "seed" if name == "seed_everything" else name
            section, _, option = name.partition(".")
            if option and section in SECTIONS:
                value = nest({section: params[section]}).get(section, {}) | {option: value}
                name = section
            params[name] = value
        options = {name: value for name, value in params.items() if name not in ("preset", "seed")}
        self._settings = resolve(params["preset"], params["seed"], options)
        self._params = params

    def __repr__(self) -> str:
        state = "unfitted" if self._model is None else ", ".join(self._model.schema.written)
        return f"<PanelFlow {self._settings.preset}: {state}>"

    @property
    def _fitted(self) -> Fitted:
        if self._model is None:
            raise InputError("This model is not fitted. Call fit, or use PanelFlow.load.")
        return self._model

    @property
    def model(self) -> PanelFlowModel:
        """The paper's objects as a torch module, on this fit's own weights."""
        return PanelFlowModel.trainable(self._fitted)

    def _settings_for(self, table: Any, arguments: Mapping[str, Any]) -> Settings:
        """The settings with the column names among one call's `arguments` laid over them."""
        given = {name: arguments[name] for name in _COLUMNS if arguments[name] is not None}
        if table is not None:
            parts = table if isinstance(table, tuple) else (table,)
            paths = (part if isinstance(part, str | os.PathLike) else None for part in parts)
            given |= dict(zip(("path", "subject_table"), paths, strict=False))
            given |= {"rdataset": None, "simulate": None}
        check_trainer(self._settings.trainer)
        data = build(DataOptions, asdict(self._settings.data) | given, "data")
        return dry_run(replace(self._settings, data=data))

    def fit(
        self,
        visits: Table | None = None,
        subject: str | None = None,
        time: str | None = None,
        features: Names = None,
        label: str | None = None,
        covariates: Names = None,
        *,
        varying_covariates: Names = None,
        event_time: str | None = None,
        event: str | None = None,
        cluster: str | None = None,
        out: Folder | None = None,
        overwrite: bool = False,
        verbose: bool = False,
    ) -> Self:
        """Fit the model, and return it.

        Args:
            visits: The training table. Without it, the `data` options must name one.
            subject: Column of subject ids.
            time: Column of visit times.
            features: Columns to model. By default, every other numeric column.
            label: Column with each subject's class.
            covariates: Columns that are fixed for a subject.
            varying_covariates: Columns that change over time, such as a dose.
            event_time: Column with the time at which a subject's follow-up ended.
            event: Column that says why: 0, false or empty if censored, and else the kind of event.
            cluster: Column with the site, school or family that each subject is nested in.
            out: A run folder for logs, checkpoints, model and report; an unfinished one is resumed.
            overwrite: Replace the run that `out` holds, finished or not.
            verbose: Print what was read, progress bars and a summary.
        """
        from pfm_lightning.runs import runner

        settings = self._settings_for(visits, locals())
        self._model, self.metrics = runner.fit(visits, settings, out, overwrite, verbose)
        return self

    def fit_many(
        self,
        tables: Sequence[Table],
        subject: str | None = None,
        time: str | None = None,
        features: Names = None,
        label: str | None = None,
        covariates: Names = None,
        *,
        varying_covariates: Names = None,
        event_time: str | None = None,
        event: str | None = None,
        cluster: str | None = None,
    ) -> list[Self]:
        """A new, independent model for each table, trained together at a fraction of the cost."""
        from pfm_lightning.runs import runner

        if is_frame(tables) or isinstance(tables, str | os.PathLike) or not len(tables):
            raise InputError("fit_many takes a list of tables. For one table, use fit.")
        settings = self._settings_for(None, locals())
        models = [copy.copy(self) for _ in tables]
        for model, result in zip(models, runner.fit_many(tables, settings), strict=True):
            model._model, model.metrics = result
        return models

    def crossval(
        self,
        visits: Table | None = None,
        subject: str | None = None,
        time: str | None = None,
        features: Names = None,
        label: str | None = None,
        covariates: Names = None,
        *,
        varying_covariates: Names = None,
        event_time: str | None = None,
        event: str | None = None,
        cluster: str | None = None,
        folds: int | str = 5,
        methods: Sequence[str] = ("stacked", "bayes"),
        priors: Any = None,
        landmark: Any = None,
        horizons: Any = None,
        microbiome: Mapping[str, Any] | MicrobiomeOptions | None = None,
        out: Folder | None = None,
        overwrite: bool = False,
        verbose: bool = False,
    ) -> "CrossValidation":
        """Cross-validate these settings by subject, leaving this model as it is.

        The result has `predictions`, one row a subject, and `metrics`. Other arguments are as in
        `fit`.

        Args:
            folds: A number of stratified folds, or "loo" to leave out one subject at a time.
            methods: The classifiers to score, of "stacked", "bayes" and "synthetic".
            priors: Weights by class, or "uniform". By default, the classes' shares of the table.
            landmark: With `horizons`, where risks are scored. By default, two pairs are chosen.
            microbiome: A study's options, in place of `visits`. Each fold fits its own components.
        """
        from pfm_lightning.checks.crossval import Folds
        from pfm_lightning.runs.crossval_run import cross_validate

        settings = self._settings_for(visits, locals())
        study = build(MicrobiomeOptions | None, microbiome, "microbiome")
        window = landmark, horizons
        dealt = Folds(visits, settings.data, study, folds, methods, priors, settings.seed, window)
        return cross_validate(dealt, settings, out, overwrite, verbose)

    def sample(
        self,
        subjects: int | None = None,
        times: Any = None,
        label: Any = None,
        noise: bool = True,
        seed: int | None = None,
        *,
        covariates: Any = None,
        follow_up: bool = False,
        missing: bool = False,
    ) -> pd.DataFrame:
        """Synthetic subjects, one row a visit.

        Args:
            subjects: How many. With a table of `times`, by default one for each of its subjects.
            times: A list of times for everyone, or a table with the subject and time columns.
            label: Their class. By default each draws one with the training frequencies.
            noise: Draw what would be measured; False draws the smooth curve beneath it.
            seed: Makes the draw repeatable.
            covariates: Values by name, or a table with one row a subject. Others are drawn.
            follow_up: Draw a whole study: entry, visits, and how and when each subject leaves.
            missing: Leave cells empty, in the patterns of the training table.
        """
        return sample_table.sample(
            self._fitted, subjects, times, label, covariates, noise, seed, follow_up, missing
        ).collect()

    def complete(
        self,
        visits: Table,
        at: Any,
        draws: int = 200,
        seed: int | None = None,
        noise: bool = True,
        *,
        assume: str = "mar",
        reference: Mapping[str, Any] | None = None,
        use_label: bool = False,
    ) -> pd.DataFrame:
        """Draws of each subject's values at `at`, a list of times or a table, given its `visits`.

        At a visit's own time the measured values come back as they are, and the empty ones filled.
        Each draw has parameters of its own, which all subjects share, so Rubin's rules apply. A
        model without standard errors, as of the paper preset, warns that they do not.

        After a subject's last visit, values follow `assume`, as in `sensitivity`, with a
        `reference` arm such as `{"arm": "placebo"}`.

        The label is read only with `use_label`, or if it is the `reference`. Give `use_label` to
        impute for an analysis that has the label.
        """
        return tables.complete(
            self._fitted, visits, at, draws, noise, seed, use_label, assume, reference
        ).collect()

    def bands(
        self,
        visits: Table,
        at: Any,
        level: float = 0.9,
        seed: int | None = None,
        noise: bool = True,
        draws: int = tables.BAND_DRAWS,
        *,
        use_label: bool = False,
    ) -> pd.DataFrame:
        """Mean, median and the central band of `complete`, for each subject, time and feature."""
        return tables.bands(
            self._fitted, visits, at, level, draws, noise, seed, use_label
        ).collect()

    def mean(
        self,
        times: Any,
        covariates: Mapping[str, Any] | None = None,
        label: Any = None,
        since: Any = None,
        over: Table | None = None,
        level: float = 0.95,
        *,
        by: str | None = None,
        summary: str | None = None,
    ) -> pd.DataFrame:
        """The population's mean at `times`, with its standard error and confidence interval.

        Args:
            times: A list, or a table with the time column and time-varying covariates.
            covariates: Values by name, set for everyone. The others keep their distribution.
            label: A class, set for everyone.
            since: A time. The result is the change from then.
            over: Subjects to average over, in place of the training population.
            level: Of the interval.
            by: A categorical covariate or the label. Each of its levels gets rows of its own.
            summary: "average", "area" or "slope" over the times, in one row a feature.
        """
        return mean(
            self._fitted, covariates, label, Request(times, since, over, level, by, summary)
        )

    def contrast(
        self,
        name: str,
        first: Any,
        second: Any,
        times: Any,
        since: Any = None,
        over: Table | None = None,
        level: float = 0.95,
        *,
        by: str | None = None,
        summary: str | None = None,
        scale: str = "difference",
        test: bool = False,
    ) -> pd.DataFrame:
        """`mean` with the covariate or label `name` set to `first`, minus that with `second`.

        The difference is causal only if `name` was randomised. Other arguments are as in `mean`.

        Args:
            scale: "difference", or the "ratio" or "odds_ratio" of the two means.
            test: Add `df` and `p_value`. `attrs["joint"]` then tests all the times at once, and
                `attrs["interaction"]` whether the levels of `by` differ.
        """
        request = Request(times, since, over, level, by, summary, scale, test)
        return contrast(self._fitted, name, (first, second), request)

    def centiles(
        self,
        times: Any,
        centiles: Sequence[float] = CENTILES,
        covariates: Mapping[str, Any] | None = None,
        label: Any = None,
        by: str | None = None,
    ) -> pd.DataFrame:
        """A reference chart: the `value` of each `centile`, in percent, for a new subject.

        Args:
            covariates: Values by name, which its subjects have. The others vary as they do there.
            label: Their class.
            by: A categorical covariate or the label. Each of its levels gets rows of its own.
        """
        return centile_table(self._fitted, times, centiles, covariates, label, by)

    def z_scores(self, visits: Table, conditional: bool = False) -> pd.DataFrame:
        """Each value as a standard normal score, given its time, covariates and any label.

        A `conditional` one is also given the subject's earlier visits, and so says how surprising
        the value is. The result has the table's index, and a column for each feature.
        """
        return z_table(self._fitted, visits, conditional)

    def effects(self, times: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Every covariate's effect, and the label's, adjusted for all the others.

        A level is against its reference, and a number's effect is for one unit of it. Effects are
        averaged over the visits, or else given at each of the `times`.
        """
        return effects(self._fitted, times, level)

    def sensitivity(
        self,
        visits: Table,
        name: str,
        first: Any,
        second: Any,
        times: Any,
        assume: str | Sequence[str] = ("mar", "jump_to_reference"),
        delta: float | Sequence[float] = (0,),
        seed: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`contrast`, if those who left did worse than the model thinks.

        Args:
            visits: The trial's table.
            second: The reference arm.
            assume: Of the values after a subject's last visit: "mar" (missing at random),
                "jump_to_reference", "copy_reference" or "copy_increments".
            delta: Added to those values in the `first` arm, in the features' units.
            seed: Of the draws behind the expected values, which it hardly moves.
        """
        arms = first, second
        return sensitivity(self._fitted, visits, name, arms, times, assume, delta, seed, level)

    def scores(self, visits: Table) -> pd.DataFrame:
        """Each subject's expected scores on the leading principal components of the curves."""
        return components.scores(self._fitted, visits)

    def trajectory_classes(self, visits: Table, classes: int | None = None) -> TrajectoryClasses:
        """Kinds of course among the subjects of `visits`, as in a latent class mixed model.

        The result has `shares`, `curves(times)` and `predict_proba(visits)`. Without `classes`
        their number is chosen, and may be 1. Classes describe the distribution of the curves, and
        need not be real groups.
        """
        return find_classes(self._fitted, visits, classes)

    def risk(
        self,
        visits: Table,
        landmark: Any,
        horizons: Any,
        *,
        level: float | None = None,
        use_label: bool = False,
    ) -> pd.DataFrame:
        """Each kind of event's chance by the `horizons`, for subjects event-free at the `landmark`.

        All are times on the clock of the visits. Nothing after the landmark is read, and the label
        only with `use_label`. A `level` adds an interval for the subject's own risk, which allows
        for its unknown curves and for the error of the hazards.
        """
        return risk_tables.risk(self._fitted, visits, landmark, horizons, level, use_label)

    def associations(self, level: float = 0.95) -> pd.DataFrame:
        """Hazard ratios of the features' underlying values and the covariates, with intervals.

        A covariate's is adjusted for the features, and so leaves out what it does through them.
        """
        return associations(self._fitted, level)

    def log_density(self, points: Table) -> pd.Series:
        """The panel density log pₜ(y) of each row, in the user's units."""
        return tables.log_density(self._fitted, points, None, None)["log_density"]

    def approximate_log_density(
        self, points: Table, probes: int = 8, seed: int | None = None
    ) -> pd.DataFrame:
        """`log_density` by a stochastic trace, for many features, with its `standard_error`."""
        return tables.log_density(self._fitted, points, probes, seed)

    def log_likelihood(self, visits: Table) -> pd.Series:
        """The joint log-density of each subject's visits."""
        return tables.log_likelihood(self._fitted, visits)

    def predict_proba(
        self, visits: Table, method: str = "stacked", priors: Any = None, seed: int = 0
    ) -> pd.DataFrame:
        """Class probabilities, subjects by classes.

        Args:
            visits: The subjects to classify. A label column is ignored.
            method: "stacked" joins Bayes' rule to a classifier of summaries, "bayes" is that rule
                alone, and "synthetic" trains classifiers on draws.
            priors: Weights by class, or "uniform". By default, the training frequencies.
            seed: Seed of the synthetic method.
        """
        return tables.predict_proba(self._fitted, visits, method, priors, seed)

    def predict(
        self, visits: Table, method: str = "stacked", priors: Any = None, seed: int = 0
    ) -> pd.Series:
        """Each subject's most probable class; see `predict_proba`."""
        probabilities = self.predict_proba(visits, method, priors, seed)
        return probabilities.idxmax(axis=1).rename(self._fitted.schema.label)

    def importance(self, visits: Table, level: float = 0.95) -> pd.DataFrame:
        """How much the log loss of the label rises without each feature or covariate.

        Give labelled subjects that the model has not seen. A term that others can stand in for adds
        little, however well it predicts by itself.
        """
        return importance(self._fitted, visits, level)

    def evaluate(
        self,
        visits: Table,
        seed: int = 0,
        training: Table | None = None,
        *,
        landmark: Any = None,
        horizons: Any = None,
    ) -> dict[str, Any]:
        """Likelihood, CRPS, coverage, accuracy and a check of synthetic data, on unseen subjects.

        With the `training` table it also checks that synthetic subjects do not repeat those.
        Risks are scored from `landmark` to `horizons`; by default, two such pairs are chosen.
        """
        fitted, seed = self._fitted, tables.whole_number("seed", seed, 0)
        panel = read_visits(visits, fitted.schema, outcomes=True)
        if panel.outcomes is None and (landmark is not None or horizons is not None):
            raise InputError("To score risks, both the model and the table must have events.")
        seen = None if training is None else read_visits(training, fitted.schema, outcomes=True)
        checks = Checks(fitted, seen, panel, fitted, seed, THOROUGH, (landmark, horizons))
        return checks.figures() | {"synthetic": checks.synthetic_and_copies}

    def audit(self, synthetic: Table, training: Table, test: Table, seed: int = 0) -> "Audit":
        """Judge a `synthetic` table, also another tool's, before it is released.

        `training` has the real subjects that it was made from, and `test` others like them, as the
        control. The result has `utility`, `disclosure` and `flags`, and `save` writes its page.
        """
        from pfm_lightning.report.audit import audit

        seed = tables.whole_number("seed", seed, 0)
        return audit(self._fitted.schema, synthetic, training, test, seed)

    def to(self, device: str | torch.device) -> Self:
        """Run the tasks on `device`, such as "cuda", and return this model."""
        self._fitted.move_to(device)
        return self

    def save(self, folder: Folder) -> None:
        """Write the model into `folder`, as safetensors and JSON. No training row is stored."""
        self._fitted.save(folder)

    @classmethod
    def load(
        cls,
        folder: Folder,
        device: str | torch.device = "cpu",
        *,
        field: Any = None,
        kernel_network: Any = None,
        forecast_network: Any = None,
    ) -> Self:
        """Read a saved model, or the model of a run folder.

        Loading imports nothing, so a model with networks of your own needs their classes again.
        """
        networks = read_networks(
            field=field, kernel_network=kernel_network, forecast_network=forecast_network
        )
        fitted = Fitted.load(folder, networks)
        loss: dict[str, Any] = {"kernel.loss": "moment"} if kernel_network is not None else {}
        loss |= {"forecast.max_steps": 1} if forecast_network is not None else {}
        record = fitted.record
        model = cls(record.get("preset", "default"), record.get("seed", 0), **networks, **loss)
        model._model, model.metrics = fitted, {"fit": record}
        return model.to(device)


def fitted_of(model: PanelFlow) -> Fitted:
    """What the layers below take in place of a fitted `model`."""
    return model._fitted
