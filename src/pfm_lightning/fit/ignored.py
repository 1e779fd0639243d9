"""Options that a fit would ignore are refused, since whoever set one expects it to matter."""

from collections.abc import Iterator

from pfm_lightning.config.settings import Settings, resolve
from pfm_lightning.config.stages import STAGE_OPTIONS
from pfm_lightning.errors import InputError
from pfm_lightning.model.architecture import Architecture

# These say how long a stage may run at most, which also holds of one that takes no step.
_LIMITS = ("max_steps", "patience", "check_every")


def options_set(settings: Settings, section: str) -> set[str]:
    """Those of a section that differ from the preset's, but for the limits on a stage's length."""
    given, usual = (
        vars(getattr(each, section)) for each in (settings, resolve(settings.preset, 0, {}))
    )
    return {
        f"{section}.{k}" for k, value in given.items() if k not in _LIMITS and value != usual[k]
    }


def refuse_ignored(settings: Settings, shape: Architecture) -> None:
    given = {*settings.modules}.union(*(options_set(settings, k) for k in ("data", *STAGE_OPTIONS)))
    for names, reason in _without_effect(settings, shape):
        for name in filter(given.__contains__, names):
            raise InputError(f"Option '{name}' would have no effect: {reason}")


def _without_effect(settings: Settings, shape: Architecture) -> Iterator[tuple[list[str], str]]:
    def named(section: str, *options: str) -> list[str]:
        return [f"{section}.{option}" for option in options or vars(getattr(settings, section))]

    if settings.kernel.loss != "moment":
        yield (
            [*named("kernel", "batch_size", "learning_rate", "width", "depth"), "kernel_module"],
            "the kernel is fitted by likelihood, without a network. Leave it out, set kernel.loss "
            "to 'moment', or use the preset 'paper'.",
        )
    if not settings.forecast.max_steps and settings.preset != "forecast":
        yield (
            [*named("forecast"), "forecast_module"],
            "no flow of forecasts is trained. Leave it out, or use the preset 'forecast'.",
        )
    if shape.kernel == "independent":
        yield (
            [*named("flow"), "flow_module"],
            "the preset 'forecast' gives so wide a table no other flow than that of forecasts. "
            "Leave it out, or use the default preset with forecast.max_steps 5000.",
        )
    if shape.kernel == "structured" and shape.gaussian_start:
        yield (
            ["flow.solver_tolerance", "data.denoise"],
            "it is for a flow of single visits. Leave it out, or use the preset 'paper'.",
        )
    if shape.kernel != "structured" or not shape.gaussian_start:
        yield ["gaussian.terms"], "this model has no further terms. Use the default preset."
    field = {"field": named("flow", "width", "depth", "activation")}
    for role, names in (field | {"kernel_network": named("kernel", "width", "depth")}).items():
        if role in settings.networks:
            yield names, f"your own {role} replaces that network. Give it in its init_args."
