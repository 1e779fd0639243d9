"""The argument parser, and the arguments that several commands share."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NoReturn, get_type_hints

import yaml
from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli.yaml_text import kind_at, quoted, quoted_config
from pfm_lightning.config.networks import ROLES
from pfm_lightning.config.settings import unknown_option
from pfm_lightning.config.trainer import REFUSED, check_trainer
from pfm_lightning.errors import InputError
from pfm_lightning.io.content import read_bytes
from pfm_lightning.io.encodings import decode

_KINDS = {
    "list": 'a list in brackets, as in "[a,b]"',
    "dict": 'names with values, as in "{a: 1, b: 2}"',
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
}


class Parser(ArgumentParser):
    """A parser whose errors are one message, without the page of usage."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._kinds: dict[str, Any] = {}

    def add_class_arguments(self, kind: Any, section: Any = None, *more: Any, **how: Any) -> Any:
        if is_dataclass(kind):
            self._kinds |= {section: kind} if section else get_type_hints(kind)
        return super().add_class_arguments(kind, section, *more, **how)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        for name in re.findall(r"(?:trainer\.|'trainer' does not accept option ')(\w+)", message):
            if name in REFUSED:
                check_trainer({name: None})
        unknown = re.search(r"[Uu]nrecognized arguments: --([\w.]+)", message)
        if unknown:
            flags = [flag[2:] for flag in self._option_string_actions if flag.startswith("--")]
            raise unknown_option(unknown[1], flags, "--")
        raise InputError(f"{_plainly(' '.join(message.split()))} (See '{self.prog} --help'.)")

    def parse_path(self, path: Any, **options: Any) -> Namespace:
        """A config is UTF-8 whatever the locale."""
        if str(path) == "-":
            return super().parse_path(path, **options)
        text = decode(read_bytes(str(path)), str(path), None, "Save it as UTF-8.")
        text = quoted_config(text, self._kinds, str(path))
        return self.parse_string(text, Path(str(path)).name, **options)

    def read(self, arguments: Sequence[str]) -> Namespace:
        """Parse `arguments`, in which a value may start with a minus, as in `--times -2:5:8`."""
        joined: list[str] = []
        for argument in arguments:
            if re.match(r"-\.?\d", argument) and joined and re.fullmatch(r"--[\w.]+", joined[-1]):
                joined[-1] += f"={argument}"
            else:
                joined.append(argument)
        if sum(argument.partition("=")[0] == "--data.where" for argument in joined) > 1:
            raise InputError('Give --data.where once, with all its columns: "{a: 1, b: 2}".')
        for place, argument in enumerate(joined):
            flag, equals, value = (
                argument.partition("=") if argument[:2] == "--" else ("", "", argument)
            )
            kind = kind_at(self._kinds, (flag or joined[place - 1])[2:])
            if value.startswith(("[", "{")) and kind not in (Any, str | None):
                with suppress(yaml.YAMLError):
                    joined[place] = flag + equals + quoted(value, kind).strip()
        return self.parse_args(joined)


def _plainly(message: str) -> str:
    """The parser's complaint about a value's type, without Python's names for types."""
    found = re.fullmatch(r'Parser key "([\w.]+)":(.*)(?:Given|Got) value: (.*)', message)
    kinds = dict.fromkeys(re.findall(r"Expected a <class '(\w+)'>", message))
    if not found or not kinds.keys() <= {*_KINDS, "NoneType"}:
        return message
    choices = dict.fromkeys(re.findall(r"Expected a typing.Literal\[(.*?)\]", message))
    wanted = ", or ".join(
        [*(f"one of {words}" for words in choices), *(_KINDS[k] for k in kinds if k in _KINDS)]
    )
    return f"{found[1]} takes {wanted}, not {found[3]}." if wanted else message


def add_model(parser: ArgumentParser, table: str | None = None) -> None:
    """The model's folder, the device, and optionally a table described by `table`."""
    parser.add_argument("model", type=str, help="A run folder or a saved model.")
    if table is not None:
        parser.add_argument("table", type=str, help=table)
        add_subject_table(parser)
    parser.add_argument("--device", type=str, default="cpu", help="Where to compute, e.g. cuda.")
    add_encoding(parser)
    add_networks(parser)


def add_encoding(parser: ArgumentParser) -> None:
    add_text(parser, "--data.encoding", "That of the tables. By default, the training table's.")


def add_subject_table(parser: ArgumentParser) -> None:
    add_text(parser, "--subject_table", "The subjects' covariates, if the visits lack them.")


def table(args: Namespace, name: str = "table") -> Any:
    """A table of visits, paired with that of `add_subject_table` if there is one."""
    return (args[name], args.subject_table) if args[name] and args.subject_table else args[name]


def add_networks(parser: ArgumentParser) -> None:
    """The user's own networks."""
    for role, purpose in ROLES.items():
        form = "Your own, as module.Class or {class_path, init_args}."
        parser.add_argument(f"--{role}", type=dict | str | None, help=f"{purpose} {form}")


def networks(args: Namespace) -> dict[str, Any]:
    """What `add_networks` was given, by role."""
    return {role: args[role] for role in ROLES}


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="Seed of the random draws.")


def add_noise(parser: ArgumentParser) -> None:
    purpose = "Draw what would be measured; false draws the smooth curve beneath it."
    parser.add_argument("--noise", type=bool, default=True, help=purpose)


def add_priors(parser: ArgumentParser) -> None:
    purpose = 'Class priors: uniform, or "{class: weight, ...}". By default, as in training.'
    add_text(parser, "--priors", purpose)


def add_window(parser: ArgumentParser) -> None:
    add_text(parser, "--landmark", "The time up to which visits are used, and no event has come.")
    add_text(parser, "--horizons", "The times by which it may: start:stop:count, or a list.")


def add_out(parser: ArgumentParser) -> None:
    purpose = "A .csv, .tsv, .gz or .parquet file. By default, CSV on standard output."
    add_text(parser, "--out", purpose)


def add_plot(parser: ArgumentParser, shows: str) -> None:
    add_text(parser, "--plot", f"A .png, .svg or .pdf file for {shows}.")


def add_arms(parser: ArgumentParser, second: str) -> None:
    add_text(parser, "name", "A covariate, or the label.")
    add_text(parser, "first", "One of its values.")
    add_text(parser, "second", second)


def add_text(parser: ArgumentParser, flag: str, purpose: str) -> None:
    """An optional value that is taken as typed, and never read as YAML."""
    parser.add_argument(flag, help=purpose)


def read_mapping(text: str, flag: str) -> Any:
    """`{name: value, ...}` or a list, with every value kept as text, so that `no` stays a word."""
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(
            f'Cannot read {flag} {text}. Write it as "{{name: value, ...}}".'
        ) from error
