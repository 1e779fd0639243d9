"""The commands that estimate means and effects. Like those of `tasks`, they import late."""

from typing import TYPE_CHECKING, Annotated

from pfm_lightning.cli.arguments import (
    ASSUMPTIONS,
    By,
    First,
    Level,
    Name,
    Over,
    Plan,
    Since,
    Summary,
    Times,
    fitted_in,
    read_numbers,
    read_times,
)
from pfm_lightning.cli.commands import Out, Seed, Text
from pfm_lightning.cli.outputs import write_figure, write_frame
from pfm_lightning.cli.yaml_text import read_mapping
from pfm_lightning.console import say

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow

_TESTS = {"joint": "No effect at any of the times", "interaction": "The same effect at every level"}
_WORDS = {"difference": "{} minus {}", "ratio": "{} over {}", "odds_ratio": "Odds of {} over {}"}


def mean(
    model: "PanelFlow",
    /,
    covariates: Annotated[Text, 'Values for everyone, such as "{sex: f, age: 50}".'] = None,
    label: Annotated[Text, "A class for everyone."] = None,
    times: Times = None,
    at: Plan = None,
    since: Since = None,
    over: Over = None,
    by: By = None,
    summary: Summary = None,
    level: Level = 0.95,
    out: Out = None,
) -> None:
    when, stated = read_times(model, times, at), read_mapping(covariates, "--covariates")
    write_frame(model.mean(when, stated, label, since, over, level, by=by, summary=summary), out)


def contrast(
    model: "PanelFlow",
    name: Name,
    first: First,
    second: Annotated[str, "The value that it is compared with."],
    /,
    times: Times = None,
    at: Plan = None,
    since: Since = None,
    over: Over = None,
    by: By = None,
    summary: Summary = None,
    level: Level = 0.95,
    scale: Annotated[str, "difference, ratio or odds_ratio."] = "difference",
    test: Annotated[bool, "Add df and p_value, and print the tests of all times and --by."] = False,
    plot: Annotated[Text, "A .png, .svg or .pdf forest plot, of one time or a summary."] = None,
    out: Out = None,
) -> None:
    import pandas as pd

    from pfm_lightning.inference import tables
    from pfm_lightning.inference.estimates import NOT_CAUSAL

    request = tables.Request(
        read_times(model, times, at), since, over, level, by, summary, scale, test
    )
    asked = fitted_in(model), name, (first, second), request
    result = tables.contrast(*asked)
    say(f"{_WORDS[scale].format(first, second)}. {NOT_CAUSAL}")
    write_frame(result, out)
    for kind, rows in result.attrs.items():
        text = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format)
        say(f"{_TESTS[str(kind)]}:\n{text}")
    if plot is not None:
        from pfm_lightning.report.trial import plot_forest

        write_figure(plot_forest(*asked, None), plot)


def effects(
    model: "PanelFlow",
    /,
    times: Annotated[Text, "Rows for these times, in place of the average over all visits."] = None,
    level: Level = 0.95,
    plot: Annotated[Text, "A .png, .svg or .pdf forest plot of the averages."] = None,
    out: Out = None,
) -> None:
    from pfm_lightning.inference.effects import ADJUSTED

    result = model.effects(times and read_times(model, times), level)
    say(ADJUSTED)
    write_frame(result, out)
    if plot is not None:
        from pfm_lightning import plots

        write_figure(plots.effects(model, level=level), plot)


def sensitivity(
    model: "PanelFlow",
    table: Annotated[str, "The trial's visits."],
    name: Name,
    first: First,
    second: Annotated[str, "Its value in the reference arm."],
    /,
    times: Annotated[str, "Planned visits: start:stop:count, or a list."],
    assume: Annotated[str, f"A list of {ASSUMPTIONS}."] = "mar,jump_to_reference",
    delta: Annotated[str, "Added to the first arm's values after leaving; like --times."] = "0",
    level: Level = 0.95,
    plot: Annotated[Text, "A .png, .svg or .pdf file for the tipping point."] = None,
    seed: Seed = 0,
    out: Out = None,
) -> None:
    when, kinds = read_times(model, times), [kind.strip() for kind in assume.strip("[]").split(",")]
    result = model.sensitivity(
        table, name, first, second, when, kinds, read_numbers(delta, "--delta"), seed, level
    )
    write_frame(result, out)
    if plot is not None:
        from pfm_lightning import plots

        write_figure(plots.tipping_point(result), plot)


def associations(model: "PanelFlow", /, level: Level = 0.95, out: Out = None) -> None:
    write_frame(model.associations(level), out)
