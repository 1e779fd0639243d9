"""Opening the checkpoints of formats 1 to 3, and finishing their runs."""

from typing import Any

import numpy as np
import torch

from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.fitting.steps.interface import Report
from pfm_lightning.legacy import migration
from pfm_lightning.legacy.format1 import AnchoredClassesLaw, AnchoredLaw
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.paper.fitting.recipe import VisitRecipe
from pfm_lightning.paper.model.copula import CopulaLaw
from pfm_lightning.tasks.density import class_log_likelihoods

_MOST_SUBJECTS = 1000
# Nats a measured cell. Smaller gains in likelihood came with worse completion, not better.
_DECISIVE_GAIN = 0.1
_NETWORKS = "network.", "average.", "best."
_NO_LONGER_KEPT = "joint", "kernels.", "standing", "converged", "latest", "unused"


class Format1Recipe(VisitRecipe):
    """Its first checkpoint came after the Gaussian process, so no step of that is left."""

    def schema(self, cohort: Cohort) -> Schema:
        return cohort.schema

    def covariate_model(self, schema: Schema, panel: Panel) -> None:
        return None

    def cohort(self, fit: CohortFit) -> Cohort:
        return fit.source

    def needs_kernel(self, model: PanelModel) -> bool:
        return not isinstance(model.law(), GaussianLaw)

    def decide(self, fit: CohortFit, group: ProcessGroup) -> dict[str, Any]:
        law = "anchored classes" if _copula_wins(fit, group) else "as it is"
        return super().decide(fit, group) | {"law": law}


def _copula_wins(fit: CohortFit, group: ProcessGroup) -> bool:
    """Whether tying a subject's visits through the flow explains subjects far better."""
    member = fit.validation or fit.final
    if not isinstance(law := member.model.law(), AnchoredLaw):
        return isinstance(law, AnchoredClassesLaw)
    subjects = fit.held_out(member) if fit.validation else fit.training(member)
    subjects = subjects[:: -(-len(subjects) // _MOST_SUBJECTS)]
    panel = fit.cohort.panel.select(subjects[group.share(len(subjects))])
    copula, anchored = (
        class_log_likelihoods(member.fitted, panel, each, panel.labels).max(1)
        for each in (CopulaLaw(law.model), law)
    )
    gains = group.gathered(member.fitted.tensor(copula - anchored), len(subjects))
    gain = fit.findings["copula_gain"] = float(np.nan_to_num(gains.cpu().numpy().mean()))
    cells = (~np.isnan(fit.cohort.panel.select(subjects).values)).sum() / len(subjects)
    return bool(gain > _DECISIVE_GAIN * cells)


def snapshot_in(checkpoint: dict[str, Any]) -> State | None:
    """The stage's state in a Lightning checkpoint, if that is of an earlier format."""
    return migration.tensors(checkpoint["panel_flow"]) if "panel_flow" in checkpoint else None


def description_in(checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """Format 1 did not describe its table."""
    if (outline := checkpoint.get("panel_flow_outline")) is None:
        return None
    decisions = checkpoint.get("panel_flow_decisions") or [None] * len(outline["cohorts"])
    return dict(outline, decisions=decisions)


def replace_state(checkpoint: dict[str, Any], state: State) -> None:
    """A subclass's own weights stay. The optimiser and the trainer's counters start anew."""
    stored = checkpoint["state_dict"].items()
    own = {k: v for k, v in stored if not k.startswith((*_NETWORKS, *_NO_LONGER_KEPT))}
    checkpoint |= {"state_dict": own | state, "optimizer_states": [], "lr_schedulers": []}
    checkpoint.pop("loops", None)


def stage_state(stored: State, fits: list[CohortFit], stage: str) -> State:
    """The snapshot of a `stage` as its `state_dict`, for `fits` that have been made anew."""
    module, settings = section("module", stored), fits[0].settings
    unused = "average." if stage == "flow" and not settings.flow.average else "unused"
    state = {
        k: v for k, v in module.items() if k.startswith(_NETWORKS) and not k.startswith(unused)
    }
    state["step"] = stored["step"]
    for index, fit in enumerate(fits):
        state |= prefixed(f"fit{index}", fit_state(stored, fit, index, stage))
    if stage == "flow":
        progress = {"latest_gain": stored.get("latest_gain", torch.tensor(0.0))}
        for index in range(len(fits)):
            progress |= prefixed(f"flow{index}", _flow_progress(stored, index))
    elif stage == "kernel":
        done = bool(module["converged"].all()) or int(stored["step"]) >= settings.kernel.max_steps
        progress = {"has_kernel": torch.tensor(done)}
        state |= {} if settings.kernel.loss == "moment" else {"placeholder": torch.zeros(())}
    else:
        standing = module["standing"]
        progress = {"standing": standing[[0, 1, 2, 0]], "patience": standing[[4, 3]]}
    return state | prefixed("progress", progress)


def fit_state(stored: State, fit: CohortFit, index: int, stage: str) -> State:
    """The snapshot of one cohort's models.

    Format 2 counted through jobs: the validation model's if it had a process of its own, the final
    one's, and then the other folds'. If any is left, the models go on from what they had reached.
    """
    state, rounds = section(f"ensemble{index}", stored), section(f"gaussian{index}", stored)
    own = [member for member in fit.members if fit.has_own_process(member)]
    job = int(rounds["position"][0]) if "position" in rounds else len(own)
    if job < len(own):
        for kind in ("model", "prior") if job == 0 and fit.validation in own else ():
            state |= prefixed(f"{kind}-1", section(f"{kind}0", state))
        state["report-1.start"] = torch.tensor(Report(0))
    has_process = bool(rounds["progress"][1]) if "progress" in rounds else job >= len(own)
    # The shape was looked at before the flow's first step.
    needs_flow = int(fit.has_flow) if stage != "flow" or stored["step"] else -1
    state["progress"] = torch.tensor([int(has_process), needs_flow])
    state["version"] = torch.tensor(fit.shape.version)
    return state | prefixed("carried", section("carried", rounds))


def restore_optimiser(optimiser: torch.optim.Optimizer, stored: State) -> None:
    """Its moments for the weights that still exist, which came first."""
    state = optimiser.state_dict()
    each = ((k, section(f"optimiser.{k}", stored)) for k in state["param_groups"][0]["params"])
    weights = optimiser.param_groups[0]["params"]
    kept = {k: own for k, own in each if weights[k].shape in {v.shape for v in own.values()}}
    optimiser.load_state_dict(state | {"state": kept})


def _flow_progress(stored: State, index: int) -> State:
    """What a format did not keep of a flow's training follows from the fit's findings."""
    found = section(f"ensemble{index}.finding", stored)
    gain, error, step = (float(found.get(f"flow_{k}", 0)) for k in ("gain", "gain_error", "steps"))
    earlier = {"progress": [step, gain], "standings": [[gain, error, step], [0, 0, 0]]}
    known = {name: torch.tensor(own, dtype=torch.float64) for name, own in earlier.items()}
    return known | section(f"flow{index}", stored)
