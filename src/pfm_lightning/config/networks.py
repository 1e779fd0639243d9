"""Networks, optimisers, schedulers and modules that the user brings in place of ours."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pfm_lightning.errors import InputError

ROLES = {
    "field": "The network of the flow's vector field.",
    "kernel_network": "The network of the kernel's factor A(t), under kernel.loss moment.",
    "forecast_network": "The network that reads a subject's visits, under the preset forecast.",
}
OPTIMISATION = {
    "optimizer": "The optimiser of every stage that takes gradient steps, in place of AdamW.",
    "lr_scheduler": "A schedule of its learning rate, which is stepped after every epoch.",
}
MODULES = {
    "flow_module": "A subclass of FlowMatchingModule, to train in its place.",
    "kernel_module": "A subclass of KernelFittingModule, under kernel.loss moment.",
    "forecast_module": "A subclass of ForecastModule, under the preset forecast.",
}
TRAINING = OPTIMISATION | MODULES
_HOMES = {"optimizer": "torch.optim", "lr_scheduler": "torch.optim.lr_scheduler"}
_MADE_FROM = {
    "optimizer": "an optimiser from weights",
    "lr_scheduler": "a scheduler from an optimiser",
} | dict.fromkeys(MODULES, "a LightningModule")


@dataclass(frozen=True)
class OwnNetwork:
    """`builder(inputs, outputs, **init_args)` makes a torch module."""

    builder: Callable[..., Any]
    init_args: Mapping[str, Any]

    @property
    def class_path(self) -> str:
        """The builder's name. A partial or other callable object goes by what it calls."""
        named = getattr(self.builder, "func", self.builder)
        named = named if hasattr(named, "__qualname__") else type(named)
        return f"{named.__module__}.{named.__qualname__}"

    def to_config(self) -> dict[str, Any]:
        """As a config file has it."""
        return {"class_path": self.class_path, "init_args": dict(self.init_args)}


OwnNetworks = Mapping[str, OwnNetwork]


def read_networks(**given: Any) -> OwnNetworks:
    """By role, each given as a callable, a class path, or {class_path, init_args}."""
    return {role: _read(role, value) for role, value in given.items() if value is not None}


def _read(role: str, value: Any) -> OwnNetwork:
    if isinstance(value, OwnNetwork):
        return value
    init_args: Any = {}
    if isinstance(value, Mapping) and value.keys() <= {"class_path", "init_args"}:
        value, init_args = value.get("class_path"), value.get("init_args") or {}
    builder = _imported(role, value) if isinstance(value, str) else value
    built_already = not isinstance(builder, type) and hasattr(builder, "state_dict")
    if built_already or not callable(builder) or not isinstance(init_args, Mapping):
        made = _MADE_FROM.get(role, "a torch module from (inputs, outputs)")
        raise InputError(
            f"Option '{role}' must be a class or function that builds {made}, or its class_path "
            "with optional init_args"
            + "; give the class, not an object made from it" * built_already
            + "; a later config replaces the whole option, so repeat {class_path: ...}"
            * (not built_already and not callable(builder))
            + "."
        )
    return OwnNetwork(builder, init_args)


def _imported(role: str, class_path: str) -> Any:
    path = class_path if "." in class_path else f"{_HOMES.get(role, '')}.{class_path}"
    try:
        return pkgutil.resolve_name(":".join(path.rsplit(".", 1)))
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import '{class_path}' for option '{role}': {error}. Write it as module.Class, "
            "and put the module's folder on PYTHONPATH."
        ) from error
