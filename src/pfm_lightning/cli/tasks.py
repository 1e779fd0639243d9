"""The commands that ask a fitted model. Each one's signature is its command line.

Anything heavy is imported inside them, so that `--help` and mistakes in the flags are quick.
"""

import json
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pfm_lightning.atomic import write_atomically
from pfm_lightning.cli.arguments import (
    ASSUMPTIONS,
    By,
    Level,
    Noise,
    Times,
    UseLabel,
    Visits,
    fitted_in,
    read_numbers,
    read_times,
)
from pfm_lightning.cli.commands import SWITCH, Horizons, Landmark, Out, Seed, Text
from pfm_lightning.cli.outputs import write_chunks, write_figure, write_frame
from pfm_lightning.cli.yaml_text import read_mapping
from pfm_lightning.console import say
from pfm_lightning.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from pfm_lightning.estimator import PanelFlow

_CLASSES_LEGEND = (
    "The lowest ICL is chosen: BIC, with a charge for overlap. gain is in log-likelihood, and "
    "spread says whether classes share a covariance. Subjects vary within a class, so a continuum "
    "of courses is one class, where a latent class analysis would need several."
)


def sample(
    model: "PanelFlow",
    /,
    subjects: Annotated[int | None, "How many subjects to draw."] = None,
    times: Times = None,
    at: Visits = None,
    label: Annotated[Text, "Their class. By default, drawn as in the training data."] = None,
    covariates: Annotated[Text, 'Values such as "{sex: f, age: 50}", or a table.'] = None,
    follow_up: Annotated[bool, "Draw a whole study: entry, visits and leaving."] = False,
    missing: Annotated[bool, "Leave cells empty, as in the training table."] = False,
    noise: Noise = True,
    seed: Seed = 0,
    out: Out = None,
) -> None:
    from pfm_lightning.tasks import sample_table

    if covariates is not None and covariates.lstrip().startswith("{"):
        covariates = read_mapping(covariates, "--covariates")
    when = None if follow_up and times is None and at is None else read_times(model, times, at)
    asked = subjects, when, label, covariates, noise, seed, follow_up, missing
    write_chunks(sample_table.sample(fitted_in(model), *asked, streamed=True), out)


def audit(
    model: "PanelFlow",
    synthetic: Annotated[str, "The table to judge, from any tool."],
    /,
    training: Annotated[str, "The real subjects that it was made from."],
    test: Annotated[str, "Other real subjects, as the control."],
    seed: Seed = 0,
    out: Annotated[str, "The HTML page."] = "audit.html",
) -> None:
    found = model.audit(synthetic, training, test, seed)
    print(found)
    found.save(out)
    say(f"Wrote {out}.")


def complete(
    model: "PanelFlow",
    table: Annotated[str, "The visits that are known."],
    /,
    times: Times = None,
    at: Visits = None,
    level: Annotated[float, "Probability of the bands."] = 0.9,
    draws: Annotated[int | None, "Write this many draws in place of bands."] = None,
    assume: Annotated[str, f"After a last visit: {ASSUMPTIONS}. It takes --draws."] = "mar",
    reference: Annotated[Text, 'The reference arm, such as "{arm: placebo}".'] = None,
    use_label: UseLabel = False,
    noise: Noise = True,
    seed: Seed = 0,
    out: Out = None,
) -> None:
    from pfm_lightning.tasks import tables

    asked, how = (fitted_in(model), table, read_times(model, times, at)), (noise, seed, use_label)
    if draws is not None:
        arm = read_mapping(reference, "--reference")
        write_chunks(tables.complete(*asked, draws, *how, assume, arm, streamed=True), out)
    elif assume == "mar":
        write_chunks(tables.bands(*asked, level, tables.BAND_DRAWS, *how, streamed=True), out)
    else:
        raise InputError("--assume is for imputations. Say how many, as in --draws 100.")


def centiles(
    model: "PanelFlow",
    /,
    times: Annotated[str, "The times: start:stop:count, or a list."],
    centiles: Annotated[str, "In percent; like --times."] = "3,10,25,50,75,90,97",
    covariates: Annotated[Text, 'Those of its subjects, such as "{sex: f}".'] = None,
    label: Annotated[Text, "Their class."] = None,
    by: By = None,
    plot: Annotated[Text, "A .png, .svg or .pdf file for the chart."] = None,
    visits: Annotated[Text, "A table whose visits are drawn on the chart."] = None,
    subject: Annotated[Text, "Draw only this subject of --visits, as a line."] = None,
    out: Out = None,
) -> None:
    if plot is None and (visits or subject):
        raise InputError("--visits and --subject are for the chart. Name its file with --plot.")
    chart: dict[str, Any] = {
        "centiles": read_numbers(centiles, "--centiles"),
        "label": label,
        "by": by,
    }
    chart["covariates"] = read_mapping(covariates, "--covariates")
    write_frame(model.centiles(read_times(model, times), **chart), out)
    if plot is not None:
        from pfm_lightning import plots

        write_figure(plots.centiles(model, visits, subject, **chart), plot)


def z_scores(
    model: "PanelFlow",
    table: Annotated[str, "The rows to score."],
    /,
    conditional: Annotated[bool, "Given the subject's earlier visits too.", SWITCH] = False,
    out: Out = None,
) -> None:
    from pfm_lightning.tasks.z_scores import beside_rows

    write_frame(beside_rows(fitted_in(model), table, conditional), out)


def scores(
    model: "PanelFlow", table: Annotated[str, "The visits to score."], /, out: Out = None
) -> None:
    result = model.scores(table)
    say(f"The components' shares of the variance: {_shares(result.attrs['shares'].values())}.")
    write_frame(result.reset_index(allow_duplicates=True), out)


def trajectory_classes(
    model: "PanelFlow",
    table: Annotated[str, "The visits of the subjects to find classes among."],
    /,
    classes: Annotated[int | None, "How many. By default it is chosen."] = None,
    curves: Annotated[Text, "A file for the classes' mean curves at --times."] = None,
    times: Times = None,
    plot: Annotated[Text, "A .png, .svg or .pdf file for their figure."] = None,
    out: Out = None,
) -> None:
    from pfm_lightning.trajectories.classes import NOT_REAL_GROUPS

    if (curves is None) != (times is None):
        raise InputError("--curves and --times go together: a file, and the times to write in it.")
    when, found = times and read_times(model, times), model.trajectory_classes(table, classes)
    say(f"{found.comparison.round(2).to_string(index=False)}\n{_CLASSES_LEGEND}")
    say(f"The classes' shares: {_shares(found.shares)}. {NOT_REAL_GROUPS}")
    write_frame(_with_likeliest(found.predict_proba(table), "class"), out)
    if curves is not None:
        write_frame(found.curves(when), curves)
    if plot is not None:
        from pfm_lightning import plots

        write_figure(plots.trajectory_classes(found, table), plot)


def risk(
    model: "PanelFlow",
    table: Annotated[str, "The subjects' visits. Those after the landmark are not read."],
    /,
    landmark: Landmark = None,
    horizons: Horizons = None,
    level: Annotated[float | None, "Add an interval at this level, such as 0.95."] = None,
    use_label: UseLabel = False,
    out: Out = None,
) -> None:
    write_frame(model.risk(table, landmark, horizons, level=level, use_label=use_label), out)


def density(
    model: "PanelFlow",
    table: Annotated[str, "The rows to score."],
    /,
    joint: Annotated[bool, "One joint density a subject.", SWITCH] = False,
    probes: Annotated[int | None, "Use a stochastic trace with this many probes."] = None,
    seed: Seed = 0,
    out: Out = None,
) -> None:
    from pfm_lightning.tasks.tables import scored_rows

    if not joint:
        write_frame(scored_rows(fitted_in(model), table, probes, seed), out)
    elif probes is None:
        write_frame(model.log_likelihood(table).reset_index(allow_duplicates=True), out)
    else:
        raise InputError("--probes is for the density of single rows. Leave it out, or --joint.")


def classify(
    model: "PanelFlow",
    table: Annotated[str, "The visits of the subjects to classify."],
    /,
    method: Annotated[
        Literal["stacked", "bayes", "synthetic"],
        "Bayes' rule with a classifier of summaries, that rule alone, or a classifier of draws.",
    ] = "stacked",
    priors: Annotated[
        Text, 'uniform, or "{class: weight, ...}". By default, as in training.'
    ] = None,
    seed: Seed = 0,
    out: Out = None,
) -> None:
    probabilities = model.predict_proba(table, method, read_mapping(priors, "--priors"), seed)
    write_frame(_with_likeliest(probabilities, "predicted"), out)


def importance(
    model: "PanelFlow",
    table: Annotated[str, "The visits and labels of subjects that the model has not seen."],
    /,
    level: Level = 0.95,
    plot: Annotated[Text, "A .png, .svg or .pdf file for their figure."] = None,
    out: Out = None,
) -> None:
    from pfm_lightning.tasks.importance import MEANING

    result = model.importance(table, level)
    say(MEANING)
    write_frame(result, out)
    if plot is not None:
        from pfm_lightning.report.scores import plot_importance

        write_figure(plot_importance(str(fitted_in(model).schema.label), result, level), plot)


def evaluate(
    model: "PanelFlow",
    table: Annotated[str, "The visits of subjects that the model has not seen."],
    /,
    training: Annotated[Text, "The training table, to check for copies of it."] = None,
    landmark: Landmark = None,
    horizons: Horizons = None,
    seed: Seed = 0,
    out: Annotated[Text, "A JSON file. By default, standard output."] = None,
) -> None:
    from pfm_lightning.checks.summary import band_warnings, describe
    from pfm_lightning.checks.synthetic import describe_synthetic

    figures = model.evaluate(table, seed, training, landmark=landmark, horizons=horizons)
    say(f"On {figures['subjects']} subjects:\n{describe(figures)}")
    say(describe_synthetic(figures["synthetic"]))
    for message in band_warnings(figures):
        say(f"Warning: {message}")
    text = json.dumps(figures, indent=1) + "\n"
    if out is None:
        print(text, end="")
    else:
        write_atomically(out, text)


def _shares(shares: Any) -> str:
    return ", ".join(f"{share:.1%}" for share in shares)


def _with_likeliest(probabilities: "pd.DataFrame", name: str) -> "pd.DataFrame":
    result = probabilities.add_prefix("p_")
    result.insert(0, name, probabilities.idxmax(axis=1))
    return result.reset_index(allow_duplicates=True)
