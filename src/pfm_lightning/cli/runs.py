"""The commands that make a run folder, or write its report again."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from jsonargparse import Namespace, get_loader

from pfm_lightning.cli.commands import Horizons, Landmark, Seed, Text, add_classes, add_loading
from pfm_lightning.cli.outputs import check_outputs
from pfm_lightning.cli.parsing import Parser
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.config.networks import ROLES, TRAINING, read_networks
from pfm_lightning.config.settings import Preset
from pfm_lightning.config.stages import STAGE_OPTIONS, left_to_preset
from pfm_lightning.console import say
from pfm_lightning.errors import InputError

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow

_SECTIONS = {"data": DataOptions} | {k: left_to_preset(v) for k, v in STAGE_OPTIONS.items()}


def _add_config(parser: Parser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file; later ones override.")
    parser.add_argument("--seed_everything", type=int, default=0, help="Seed of the whole fit.")
    parser.add_argument("--preset", type=Preset, default="default", help="Values of unset options.")
    for name, section in _SECTIONS.items():
        parser.add_class_arguments(section, name)
    add_classes(parser, ROLES | TRAINING)
    # Lightning is slow to import, and a fit may need none of it.
    if parser.mentions("trainer"):
        from pfm_lightning.runs.trainers import add_trainer_arguments

        add_trainer_arguments(parser)
    else:
        parser.add_argument("--trainer", type=dict, default={})


def _add_config_and_study(parser: Parser) -> None:
    _add_config(parser)
    parser.add_class_arguments(MicrobiomeOptions, "microbiome")


Method = Literal["stacked", "bayes", "synthetic"]
RunFolder = Annotated[
    Text,
    "The run folder. By default logs/NAME, after the first config or the table.",
    {"type": Text},
]
Overwrite = Annotated[bool, "Replace the run in that folder, finished or not."]


def fit(
    args: Annotated[Namespace, _add_config], out: RunFolder = None, overwrite: Overwrite = False
) -> None:
    _configured(args).fit(out=out or _free_folder(args, ""), overwrite=overwrite, verbose=True)


def crossval(
    args: Annotated[Namespace, _add_config_and_study],
    folds: Annotated[int | Literal["loo"], "A number, or loo: one a subject."] = 5,
    methods: Annotated[
        Method | list[Method] | None, "One classifier, or a list. By default, stacked and bayes."
    ] = None,
    priors: Annotated[Any, 'uniform, or "{class: weight, ...}". By default, class shares.'] = None,
    landmark: Landmark = None,
    horizons: Horizons = None,
    out: RunFolder = None,
    overwrite: Overwrite = False,
) -> None:
    study = _plain(args.microbiome)
    _configured(args).crossval(
        folds=folds,
        methods=("stacked", "bayes") if methods is None else methods,
        priors=priors,
        landmark=landmark,
        horizons=horizons,
        microbiome=study if study["counts"] or study["samples"] else None,
        out=out or _free_folder(args, "-crossval"),
        overwrite=overwrite,
        verbose=True,
    )


def report(
    args: Annotated[Namespace, add_loading],
    model: Annotated[str, "A run folder or a saved model."],
    table: Annotated[Text, "Unseen subjects. By default, the run's validation subjects."] = None,
    /,
    training: Annotated[Text, "The training table, if it is not where config.yaml says."] = None,
    seed: Seed = 0,
    out: Annotated[Text, "An HTML file. By default, report.html in the model's folder."] = None,
) -> None:
    from pfm_lightning.runs.run_folder import REPORT, has_mark
    from pfm_lightning.runs.run_report import rewrite_report
    from pfm_lightning.tasks.tables import whole_number

    path = Path(out or Path(model, REPORT))
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {path} must end in .html.")
    if out is None and path.exists() and not has_mark(path):
        raise InputError(f"{path} is not a run's report. Move it, or name another file with --out.")
    check_outputs(args, renewed=REPORT)
    seed, networks = whole_number("seed", seed, 0), read_networks(**{k: args[k] for k in ROLES})
    rewrite_report(model, path, training, table, seed, networks, args.data.encoding)
    say(f"Wrote {path}.")


def _configured(args: Namespace) -> "PanelFlow":
    """An unfitted model with the options of `args`."""
    from pfm_lightning.estimator import PanelFlow

    options = {name: _plain(args[name]) for name in (*_SECTIONS, *ROLES, *TRAINING, "trainer")}
    options |= {role: _with_init_args(options[role]) for role in (*ROLES, *TRAINING)}
    if options["trainer"]:
        from pfm_lightning.runs.trainers import DEFAULTS

        options["trainer"] = {k: v for k, v in options["trainer"].items() if v != DEFAULTS[k]}
    return PanelFlow(args.preset, args.seed_everything, **options)


def _with_init_args(given: Any) -> Any:
    """The parser puts a `--role.init_args.name` beside the `class_path`, as text."""
    if not isinstance(given, dict) or "class_path" not in given:
        return given
    stated = dict(given)
    path, arguments = stated.pop("class_path"), stated.pop("init_args", None) or {}
    flags = {name: get_loader("yaml")(str(text)) for name, text in stated.items()}
    return {"class_path": path, "init_args": arguments | flags if flags else arguments}


def _plain(value: Any) -> Any:
    """Parsed arguments as dictionaries and lists."""
    if isinstance(value, Namespace):
        value = value.as_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if not str(key).startswith("__")}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _free_folder(args: Namespace, suffix: str) -> Path:
    """The first of logs/NAME, logs/NAME-2, ... that holds no finished run.

    It has no timestamp, so all processes of a launch agree on it and a rerun resumes it.
    """
    from pfm_lightning.runs.run_folder import METRICS

    source = args.config[0] if args.config else args.data.path
    name = (Path(str(source or "")).name.split(".")[0] or "run") + suffix
    folders = (Path("logs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if args.overwrite or not (folder / METRICS).exists())
