"""YAML as people write it: names that look like truth values or numbers, and stray white space."""

import re
import types
import typing
from dataclasses import is_dataclass
from typing import Any

import yaml

from pfm_lightning.errors import InputError

_TEXT = "tag:yaml.org,2002:str"
_PLAIN = re.compile(r"(?i:true|false)|-?(?:0|[1-9]\d*)(?:\.\d*[1-9])?")
_NO_BREAK = re.compile(r"^[ -]*[\xa0\u2007\u202f]\s*[^\s#]|^[ -]*[\w.]+:[\xa0\u2007\u202f]", re.M)


def _keep_text(node: yaml.Node, kind: Any) -> None:
    """Tag as text the scalars that `kind` wants as written."""
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    choices = typing.get_args(kind) if union else (kind,)
    if isinstance(node, yaml.ScalarNode):
        plain = (
            _PLAIN.fullmatch(node.value) and (bool if node.tag.endswith("bool") else int) in choices
        )
        if str in choices and not (plain or node.tag.endswith("null")):
            node.tag, node.style = _TEXT, node.style or "'"
        return
    for choice in choices:
        origin, inner = typing.get_origin(choice), typing.get_args(choice)
        if isinstance(node, yaml.SequenceNode) and origin is list:
            for item in node.value:
                _keep_text(item, inner[0])
        elif isinstance(node, yaml.MappingNode) and origin is dict:
            for key, item in node.value:
                _keep_text(key, Any if key.tag.endswith("merge") else inner[0])
                _keep_text(item, inner[1])
        elif isinstance(node, yaml.MappingNode):
            for key, item in node.value:
                _keep_text(item, kind_at(choice, str(key.value)))


def kind_at(kind: Any, path: str) -> Any:
    """The type of the option with this dotted `path`, below a dataclass or a mapping of types."""
    for name in path.removesuffix("+").split("."):
        if typing.get_origin(kind) is dict:
            kind = typing.get_args(kind)[1]
        elif isinstance(kind, type) and is_dataclass(kind):
            # A list of levels may hold truth values, for a column of them.
            kind = Any if name == "levels" else typing.get_type_hints(kind).get(name, Any)
        else:
            kind = kind.get(name, Any) if isinstance(kind, dict) else Any
    return kind


def quoted(text: str, kind: Any) -> str:
    """A list or a mapping in which NO, 007 and 1.10 stay names wherever `kind` has names."""
    node = yaml.compose(text, yaml.SafeLoader)
    if not isinstance(node, yaml.CollectionNode):
        return text
    _keep_text(node, kind)
    return str(yaml.serialize(node, Dumper=yaml.SafeDumper, allow_unicode=True))


def quoted_config(text: str, kind: Any, name: str) -> str:
    """`quoted`, with a message that names the file and the line if it is not YAML."""
    if found := _NO_BREAK.search(text):
        raise InputError(
            f"Line {text.count(chr(10), 0, found.start()) + 1} of {name} has a non-breaking space, "
            "as text from a web page or a word processor does. Type ordinary spaces in its place."
        )
    try:
        return quoted(text, kind)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        cause = f"is not valid YAML ({error.problem}). Check its indentation, quotes and brackets."
        if "\t" in text.split("\n")[line]:
            cause = "has a tab, which YAML does not allow there. Use spaces."
        raise InputError(f"Line {line + 1} of {name} {cause}") from error
    except yaml.YAMLError as error:
        raise InputError(
            f"{name} has a control character, so it is not YAML. Remove it."
        ) from error


def read_mapping(text: str | None, flag: str) -> Any:
    """`{name: value, ...}` or a list, with every value kept as text, so that `no` stays a word."""
    try:
        return text and yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(
            f'Cannot read {flag} {text}. Write it as "{{name: value, ...}}".'
        ) from error
