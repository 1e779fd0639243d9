"""Validation metrics during training."""

from collections.abc import Callable

from lightning.pytorch import Callback, LightningModule, Trainer

from pfm_lightning.fit import validation
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.stages.stage import Stage, full_precision, group_of
from pfm_lightning.tasks.fitted import Fitted


class _Validation(Callback):
    """Logs what `_measure` finds for the model that the module has just validated."""

    _measure: Callable[[ProcessGroup, Fitted, Cohort], dict[str, float]]

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        stage = getattr(pl_module, "stage", None)
        if isinstance(stage, Stage) and stage.validated is not None:
            with full_precision(stage.device):
                found = self._measure(group_of(trainer), stage.validated, stage.fits[0].cohort)
            pl_module.log_dict(found, rank_zero_only=True)


class ISECallback(_Validation):
    """Logs `val/ise`, ∫∫ |log p̂ₜ − log pₜ| pₜ, where pₜ is the true density of a simulation.

    Real data have no true density, so there it logs `val/log_density` of the held-out visits.
    """

    _measure = staticmethod(validation.density_error)


class WassersteinCallback(_Validation):
    """Logs `val/wasserstein`, between synthetic subjects and true or held-out ones.

    On a simulation both are noise-free curves on a grid. On real data each synthetic subject is
    compared with each held-out one at the latter's visit times, in standard deviations.
    """

    _measure = staticmethod(validation.wasserstein)


class AccuracyCallback(_Validation):
    """Logs `val/accuracy` of PFM-Bayes on the held-out subjects, if there is a label."""

    _measure = staticmethod(validation.accuracy)
