"""The checkpoints of formats 1 to 3, as today's.

Trained networks are kept, with the models that they belong to. An optimiser starts anew, and so
does a Gaussian process that no network has been trained on.
"""

from typing import Any

import torch
from torch import Tensor

from pfm_lightning.config.settings import Settings
from pfm_lightning.storage import migration
from pfm_lightning.storage.checkpoints import as_tensor

State = dict[str, Tensor]

_NETWORKS = "network.", "average.", "best."
_NO_LONGER_KEPT = "joint", "kernels.", "standing", "converged", "latest", "unused"


def run_checkpoints(saved: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Those of a run folder, by part. The process had none of its own, and was in the flow's."""
    earlier = {stage: stored for stage, stored in saved.items() if "step" in stored}
    found = {part: stored for part, stored in saved.items() if part not in earlier}
    if any(stored["step"] and _within("module.network.", stored) for stored in earlier.values()):
        for stage, stored in earlier.items():
            found.setdefault("process", _fit_state(stored, 0, has_process=True))
            found[stage] = {"state_dict": _stage_state(stored, stage, settings)}
    return found


def upgrade_checkpoint(checkpoint: dict[str, Any], stage: str, settings: Settings) -> None:
    """Rewrite one that Lightning wrote. A subclass's weights stay, and the counters start anew."""
    if "panel_flow" not in checkpoint:
        return
    state = _stage_state(migration.tensors(checkpoint["panel_flow"]), stage, settings)
    # Format 1 did not describe its table.
    if described := checkpoint.get("panel_flow_outline"):
        outlines = described["cohorts"]
        decisions = checkpoint.get("panel_flow_decisions") or [None] * len(outlines)
        state["stage.description"] = as_tensor(described | {"decisions": decisions})
        state |= {f"stage.fit{k}.outline": as_tensor(text) for k, text in enumerate(outlines)}
    stored = checkpoint["state_dict"].items()
    added = {k: v for k, v in stored if not k.startswith((*_NETWORKS, *_NO_LONGER_KEPT))}
    checkpoint |= {"state_dict": added | state, "optimizer_states": [], "lr_schedulers": []}
    checkpoint.pop("loops", None)


def _within(prefix: str, state: State) -> State:
    return {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}


def _stage_state(stored: State, stage: str, settings: Settings) -> State:
    """The snapshot of a `stage` as its module's `state_dict`."""
    module, step = _within("module.", stored), stored["step"]
    networks = "network." if stage == "flow" and not settings.flow.average else _NETWORKS
    state = {name: v for name, v in module.items() if name.startswith(networks)} | {"step": step}
    for index in range(len({name.split(".")[0] for name in _within("ensemble", stored)})):
        fit = _fit_state(stored, index, has_process=stage != "flow" or bool(step))
        state |= {f"fit{index}.{name}": tensor for name, tensor in fit.items()}
        if stage == "flow":
            progress = _flow_progress(stored, index)
            state |= {f"progress.flow{index}.{name}": v for name, v in progress.items()}
    if stage == "flow":
        state["progress.latest_gain"] = stored.get("latest_gain", torch.tensor(0.0))
    elif stage == "kernel":
        done = bool(module["converged"].all()) or int(step) >= settings.kernel.max_steps
        state["progress.has_kernel"] = torch.tensor(done)
        state |= {} if settings.kernel.loss == "moment" else {"placeholder": torch.zeros(())}
    else:
        standing = module["standing"]
        state |= {
            "progress.standing": standing[[0, 1, 2, 0]],
            "progress.patience": standing[[4, 3]],
        }
    return {f"stage.{name}": tensor for name, tensor in state.items()}


def _fit_state(stored: State, index: int, has_process: bool) -> State:
    """The snapshot of one cohort's models. Without its reports, a process starts again."""
    state, rounds = _within(f"ensemble{index}.", stored), _within(f"gaussian{index}.", stored)
    # Format 1 wrote no checkpoint before its process was done, and format 3 says when it is.
    has_process = (
        has_process or not rounds or ("progress" in rounds and bool(rounds["progress"][1]))
    )
    state = {name: v for name, v in state.items() if has_process or not name.startswith("report")}
    progress = torch.tensor([1, 1] if has_process else [0, -1])
    return state | {"progress": progress, "version": stored.get("version", torch.tensor(1))}


def _flow_progress(stored: State, index: int) -> State:
    """What a format did not keep of a flow's training follows from the fit's findings."""
    found = _within(f"ensemble{index}.finding.", stored)
    gain, error, step = (float(found.get(f"flow_{k}", 0)) for k in ("gain", "gain_error", "steps"))
    earlier = {"progress": [step, gain], "standings": [[gain, error, step], [0, 0, 0]]}
    known = {name: torch.tensor(values, dtype=torch.float64) for name, values in earlier.items()}
    return known | _within(f"flow{index}.", stored)
