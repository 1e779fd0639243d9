"""The argument parser."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NoReturn, get_type_hints

import yaml
from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli.yaml_text import kind_at, quoted, quoted_config
from pfm_lightning.config.settings import unknown_option
from pfm_lightning.config.trainer import REFUSED, check_trainer
from pfm_lightning.errors import InputError
from pfm_lightning.io.content import decode, read_bytes

_KINDS = {
    "list": 'a list in brackets, as in "[a,b]"',
    "dict": 'names with values, as in "{a: 1, b: 2}"',
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
}


class Parser(ArgumentParser):
    """A parser of one command line, whose errors are one message without the page of usage."""

    def __init__(self, *positional: Any, line: Sequence[str] = (), **options: Any) -> None:
        super().__init__(*positional, **options)
        self._line = _joined(line)
        self._kinds: dict[str, Any] = {}
        self._configs: dict[str, str] = {}

    def mentions(self, section: str) -> bool:
        """Whether the line or its configs may set an option of the `section`, or ask to see all."""
        paths = [value for flag, value in map(_split, self._line) if flag == "--config" and value]
        texts = (section if path == "-" else self._config(path) for path in paths)
        flags = (re.match(rf"-h$|--help|--print_config|--{section}", each) for each in self._line)
        return any(flags) or any(section in text.replace(f"{section}: {{}}", "") for text in texts)

    def _config(self, path: str) -> str:
        """A config is UTF-8 whatever the locale. It may be a pipe, which can be read only once."""
        if path not in self._configs:
            self._configs[path] = decode(read_bytes(path), path, None, "Save it as UTF-8.")
        return self._configs[path]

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
        if str(path) == "-":
            return super().parse_path(path, **options)
        text = quoted_config(self._config(str(path)), self._kinds, str(path))
        return self.parse_string(text, Path(str(path)).name, **options)

    def read(self) -> Namespace:
        """Parse the line. The names in its lists and mappings stay as they were typed."""
        line = list(self._line)
        if [_split(argument)[0] for argument in line].count("--data.where") > 1:
            raise InputError('Give --data.where once, with all its columns: "{a: 1, b: 2}".')
        for place, (flag, value) in enumerate(map(_split, line)):
            if value.startswith(("[", "{")):
                kind = kind_at(self._kinds, flag[2:])
                with suppress(yaml.YAMLError):
                    if kind not in (Any, str | None):
                        line[place] = f"{flag}={quoted(value, kind).strip()}"
        return self.parse_args(line)


def _split(argument: str) -> tuple[str, str]:
    flag, _, value = argument.partition("=")
    return flag, value


def _joined(line: Sequence[str]) -> list[str]:
    """With = before a config, a list, a mapping, and a value that starts with a minus."""
    joined: list[str] = []
    for argument in line:
        follows_flag = joined and re.fullmatch(r"--[\w.+]+", joined[-1])
        if follows_flag and (re.match(r"-\.?\d|[\[{]", argument) or joined[-1] == "--config"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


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
