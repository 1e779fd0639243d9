"""A preset and the user's options, checked and merged."""

import difflib
import math
import numbers
import os
import types
import typing
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import Any, Literal

from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.networks import (
    MODULES,
    OPTIMISATION,
    ROLES,
    TRAINING,
    OwnNetworks,
    read_networks,
)
from pfm_lightning.config.stages import (
    STAGE_OPTIONS,
    FlowOptions,
    ForecastOptions,
    GaussianOptions,
    KernelOptions,
)
from pfm_lightning.errors import InputError

Preset = Literal["default", "paper", "forecast"]
SECTIONS = ("data", *STAGE_OPTIONS, "trainer")


@dataclass(frozen=True)
class Settings:
    """Everything that decides a fit."""

    preset: Preset = "default"
    seed: int = 0
    data: DataOptions = field(default_factory=DataOptions)
    gaussian: GaussianOptions = field(default_factory=GaussianOptions)
    flow: FlowOptions = field(default_factory=FlowOptions)
    kernel: KernelOptions = field(default_factory=KernelOptions)
    forecast: ForecastOptions = field(default_factory=ForecastOptions)
    trainer: dict[str, Any] = field(default_factory=dict)
    networks: OwnNetworks = field(default_factory=dict)
    optimisation: OwnNetworks = field(default_factory=dict)
    modules: OwnNetworks = field(default_factory=dict)

    def stage_options(self) -> dict[str, dict[str, Any]]:
        """The sections of the model and its stages, as dictionaries."""
        return {name: asdict(getattr(self, name)) for name in STAGE_OPTIONS}

    def hyperparameters(self) -> dict[str, Any]:
        """A module's. Own networks are left out, so that a checkpoint names nothing to import."""
        return {"preset": self.preset, "seed": self.seed} | self.stage_options()

    def updated(self, options: Mapping[str, Any], stage: str) -> "Settings":
        """With `options` for this `stage` and later ones. Another kernel.loss has its defaults."""
        given, sections = nest(options), self.stage_options()
        earlier = list(sections)[: list(sections).index(stage)]
        for name in given.keys() & {*earlier, *(f"{name}_network" for name in earlier), "field"}:
            raise InputError(f"Option '{name}' belongs to an earlier stage. Give it to that one.")
        if given.get("kernel", {}).get("loss", self.kernel.loss) != self.kernel.loss:
            sections["kernel"] = {}
        merged = {name: values | given.get(name, {}) for name, values in sections.items()}
        others = {k: v for k, v in options.items() if k.partition(".")[0] not in sections}
        brought = {**self.networks, **self.optimisation}
        return resolve(self.preset, self.seed, brought | others | merged)


_PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "default": {"data": {"detect_domains": True, "denoise": False}},
    "paper": {
        "data": {"detect_domains": False, "detect_errors": False, "denoise": True},
        "gaussian": {"start": False, "warp": False, "max_steps": 16},
        "flow": {
            "max_steps": 20_000,
            "patience": 0,
            "check_every": 2000,
            "batch_size": 500,
            "learning_rate": 1e-3,
            "weight_decay": 0.0,
            "average": False,
            "width": 30,
            "depth": 3,
            "activation": "relu",
            "path": "straight",
            "share_classes": False,
            "solver_steps": 16,
            "solver_tolerance": 0.0,
        },
        "kernel": {"loss": "moment"},
    },
}
_PRESETS["forecast"] = _PRESETS["default"] | {"forecast": {"max_steps": 5000}}
_MOMENT_STEPS = {"max_steps": 20_000, "check_every": 2000}
_MAY_BE_ZERO = {"max_steps", "patience", "weight_decay", "solver_tolerance"}
_LARGEST = {"width": 4096, "depth": 32, "rank": 256, "batch_size": 2**20, "solver_steps": 1000}


def unknown_option(name: str, known: Iterable[str], prefix: str = "") -> InputError:
    """The error for an option that does not exist."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    remedy = f"Did you mean '{prefix}{close[0]}'?" if close else f"Known: {', '.join(known)}."
    return InputError(f"Unknown option '{prefix}{name}'. {remedy}")


def build(kind: Any, value: Any, name: str) -> Any:
    """`value` as the annotated type `kind`, or an error that names the option."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if is_dataclass(value) and not isinstance(value, type) and kind is not Any:
        value = asdict(value)
    if getattr(value, "ndim", None) == 0 and kind is not Any:
        value = value.item()
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in arguments:
            return None
        choices = [argument for argument in arguments if argument is not type(None)]
        mappings = [each for each in choices if typing.get_origin(each) is dict]
        if mappings and isinstance(value, Mapping):
            return build(mappings[0], value, name)
        return value if type(value) in choices else build(choices[0], value, name)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, Mapping):
        hints, prefix = typing.get_type_hints(kind), f"{name}." if name else ""
        for key in value.keys() - hints.keys():
            raise unknown_option(str(key), hints, prefix)
        return kind(**{key: build(hints[key], item, prefix + key) for key, item in value.items()})
    if origin is dict and isinstance(value, Mapping):
        return {key: build(arguments[1], item, f"{name}.{key}") for key, item in value.items()}
    if origin in (list, tuple) and isinstance(value, Iterable) and not isinstance(value, Mapping):
        items = [value] if isinstance(value, str) else value
        return origin(build(arguments[0], item, name) for item in items)
    if kind is Any or (origin is Literal and isinstance(value, str | bool) and value in arguments):
        return value
    if kind is str and isinstance(value, str | os.PathLike | numbers.Integral):
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    number = {int: numbers.Integral, float: numbers.Real, bool: bool}.get(kind)
    if number and isinstance(value, number) and isinstance(value, bool) == (kind is bool):
        return kind(value)
    words = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
    wanted = words.get(kind, "a list" if origin in (list, tuple) else "a mapping of options")
    if origin is Literal:
        wanted = " or ".join(map(repr, arguments))
    raise InputError(f"Option '{name}' must be {wanted}, not {value!r}.")


def nest(options: Mapping[str, Any]) -> dict[str, Any]:
    """Nest dotted keys, and drop what was left to the preset."""
    nested: dict[str, Any] = {}
    for key, value in options.items():
        section, _, option = key.partition(".")
        if option:
            value = {option: value}
        elif is_dataclass(value) and not isinstance(value, type):
            value = asdict(value)
        if isinstance(value, Mapping):
            given = {name: item for name, item in value.items() if item is not None}
            nested[section] = nested.get(section, {}) | given
        elif value is not None:
            nested[section] = value
    return nested


def resolve(preset: str, seed: int | None, options: Mapping[str, Any]) -> Settings:
    """Lay `options` over the preset, and check them. No `seed` means `seed_everything`'s, or 0."""
    seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
    networks = read_networks(**{role: options.get(role) for role in ROLES})
    optimisation = read_networks(**{role: options.get(role) for role in OPTIMISATION})
    modules = read_networks(**{role: options.get(role) for role in MODULES})
    given = nest({k: value for k, value in options.items() if k not in ROLES | TRAINING})
    seed = given.pop("seed_everything", seed)
    for key in given.keys() - set(SECTIONS):
        raise unknown_option(key, [*SECTIONS, *ROLES, *TRAINING, "preset", "seed"])
    merged: dict[str, Any] = {"preset": build(Preset, preset, "preset"), "seed": seed} | given
    for section, values in _PRESETS[preset].items():
        if isinstance(given.get(section, {}), Mapping):
            merged[section] = values | given.get(section, {})
    if isinstance(merged.get("kernel"), Mapping) and merged["kernel"].get("loss") == "moment":
        merged["kernel"] = _MOMENT_STEPS | merged["kernel"]
    settings: Settings = build(Settings, merged, "")
    _check_ranges(settings)
    if "kernel_network" in networks and settings.kernel.loss != "moment":
        raise InputError(
            "Only the moment loss trains a kernel_network. Set kernel.loss to 'moment', or use "
            "the preset 'paper'."
        )
    if "forecast_network" in networks and not settings.forecast.max_steps:
        raise InputError("Only the preset 'forecast' trains a forecast_network.")
    return replace(settings, networks=networks, optimisation=optimisation, modules=modules)


def _check_ranges(settings: Settings) -> None:
    if settings.seed < 0:
        raise InputError(f"The seed must be 0 or more, not {settings.seed}.")
    if not 0 <= settings.data.validation_fraction <= 0.5:
        raise InputError("Option 'data.validation_fraction' must lie between 0 and 0.5.")
    for section in STAGE_OPTIONS:
        for option in fields(getattr(settings, section)):
            name, value = option.name, getattr(getattr(settings, section), option.name)
            if type(value) not in (int, float):
                continue
            if not math.isfinite(value) or value < 0 or (value == 0 and name not in _MAY_BE_ZERO):
                least = "0 or more" if name in _MAY_BE_ZERO else "above 0"
                raise InputError(f"Option '{section}.{name}' must be {least}, not {value}.")
            if value > _LARGEST.get(name, math.inf):
                raise InputError(f"Option '{section}.{name}' can be at most {_LARGEST[name]}.")
