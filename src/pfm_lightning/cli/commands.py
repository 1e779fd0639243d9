"""A command is a function, and its signature is its command line.

A parameter is `Annotated[type, help]`, perhaps with further arguments for the parser. It is a flag
unless it stands before the `/`. Three have more to them: a `model` that is a `PanelFlow` comes
loaded, a `table` comes paired with any `--subject_table`, and `args` gets all that was parsed,
with the options that the function in its annotation adds.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args

from jsonargparse import Namespace

from pfm_lightning.cli.outputs import check_outputs
from pfm_lightning.cli.parsing import Parser
from pfm_lightning.config.networks import ROLES

Command = Callable[..., None]

Text = str | None
Seed = Annotated[int, "Seed of the random draws."]
Out = Annotated[Text, "A .csv, .tsv, .gz or .parquet file. By default, CSV on standard output."]
Landmark = Annotated[Text, "The time up to which visits are used, and no event has come."]
Horizons = Annotated[Text, "The times by which it may: start:stop:count, or a list."]
# It takes no value, so it may stand before a positional argument.
SWITCH = {"action": "store_true"}


def add_classes(parser: Parser, roles: Mapping[str, str]) -> None:
    """Those that the user brings in place of ours."""
    for role, purpose in roles.items():
        form = "Your own, as module.Class or {class_path, init_args}."
        parser.add_argument(f"--{role}", type=dict | str | None, help=f"{purpose} {form}")


def add_loading(parser: Parser) -> None:
    """What a saved model may need to be told."""
    parser.add_argument("--data.encoding", help="That of the tables. By default, as in training.")
    add_classes(parser, ROLES)


def add_arguments(parser: Parser, command: Command) -> None:
    for name, parameter in inspect.signature(command).parameters.items():
        if name == "args":
            get_args(parameter.annotation)[1](parser)
        elif parameter.annotation == "PanelFlow":
            parser.add_argument("model", help="A run folder or a saved model.")
            parser.add_argument("--device", default="cpu", help="Where to compute, e.g. cuda.")
            add_loading(parser)
        else:
            _add_parameter(parser, parameter)
        if name == "table":
            parser.add_argument("--subject_table", help="The covariates, if the visits lack them.")


def _add_parameter(parser: Parser, parameter: inspect.Parameter) -> None:
    kind, purpose, *stated = get_args(parameter.annotation)
    needed = parameter.default is parameter.empty
    # Without a type, text is taken as typed, and never read as YAML.
    how: dict[str, Any] = {} if kind in (str, Text) else {"type": kind}
    how |= {"nargs": "?", "const": True} if kind is bool else {}
    how = stated[0] if stated else how
    if parameter.kind is parameter.POSITIONAL_ONLY:
        parser.add_argument(parameter.name, help=purpose, nargs=None if needed else "?")
    else:
        default: dict[str, Any] = {"required": True} if needed else {"default": parameter.default}
        parser.add_argument(f"--{parameter.name}", help=purpose, **how, **default)


def call(command: Command, args: Namespace) -> None:
    values = []
    for name, parameter in inspect.signature(command).parameters.items():
        value = args if name == "args" else args[name]
        if parameter.annotation == "PanelFlow":
            value = _loaded(args)
        elif name in ("table", "training", "test") and value and args.get("subject_table"):
            value = value, args.subject_table
        values.append(value)
    command(*values)


def _loaded(args: Namespace) -> Any:
    from pfm_lightning.estimator import PanelFlow

    check_outputs(args)
    model = PanelFlow.load(args.model, args.device, **{role: args[role] for role in ROLES})
    return model.set_params(data__encoding=args.data.encoding)
