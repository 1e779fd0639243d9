"""Which code a result came from, as a digest that comments, messages and layout do not change."""

import ast
import functools
import hashlib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
_PACKAGE = "src/pfm_lightning"
_SIMULATION = f"{_PACKAGE}/simulation.py"
# What decides our answers, once a table has been read.
_PARTS = (
    "config/stages.py",
    "config/settings.py",
    "data",
    "evaluation",
    "microbiome/components.py",
    "microbiome/fitting.py",
    "model",
    "parallel.py",
    "tasks",
    "training",
)
_NO_EFFECT = ("evaluation/summary.py", "training/figures.py", "training/duration.py")
_WRAPPER, _BOOKKEEPING = "benchmarks/methods/panel_flow.py", "benchmarks/harness/store.py"


class _WithoutProse(ast.NodeTransformer):
    def visit_Raise(self, node: ast.Raise) -> ast.AST:
        return ast.Raise()

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        # Python 3.12 pads format specifications with empty strings.
        parts = map(self.visit, node.values)
        return ast.JoinedStr([part for part in parts if getattr(part, "value", None) != ""])

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        is_sentence = isinstance(node.value, str) and node.value.count(" ") > 2
        return ast.Constant("") if is_sentence else node


def _spelt(part: object) -> str:
    """A syntax tree as text. Unlike `ast.dump` and `ast.unparse`, it is alike in every Python."""
    if isinstance(part, list):
        return f"[{','.join(map(_spelt, part))}]"
    if not isinstance(part, ast.AST):
        return ascii(part)
    # Newer versions add fields, which are empty in code that the older ones can read.
    fields = [(name, value) for name, value in ast.iter_fields(part) if value not in (None, [])]
    return f"{type(part).__name__}({','.join(f'{n}={_spelt(value)}' for n, value in fields)})"


@functools.cache
def _parsed(path: Path) -> tuple[str, tuple[str, ...]]:
    """A file's code, and the files that its imports could stand for."""
    tree = ast.parse(path.read_bytes())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    modules = [
        f"{node.module}{end}"
        for node in imports
        for end in ("", *(f".{n.name}" for n in node.names))
    ]
    tree.body = [node for node in tree.body if not isinstance(node, ast.Import | ast.ImportFrom)]
    files = tuple(module.replace(".", "/") + ".py" for module in modules)
    return _spelt(_WithoutProse().visit(tree)), files


def _imported(root: Path, file: str) -> set[str]:
    """`file`, and all that it imports from `benchmarks`."""
    found, waiting = set(), [file]
    while waiting:
        if (name := waiting.pop()) not in found and (root / name).is_file():
            found.add(name)
            waiting += [own for own in _parsed(root / name)[1] if own.startswith("benchmarks/")]
    return found


@functools.cache
def source_of(experiment_file: str, ours: bool, root: Path = CHECKOUT) -> str:
    """Of the protocol and the rivals in an experiment, and for `ours` of the package as well."""
    files = _imported(root, experiment_file) - {_BOOKKEEPING} | {_SIMULATION}
    if ours:
        package = root / _PACKAGE
        paths = (path for part in _PARTS for path in (package / part, *(package / part).rglob("*")))
        files |= {path.relative_to(root).as_posix() for path in paths if path.suffix == ".py"}
        files -= {f"{_PACKAGE}/{name}" for name in _NO_EFFECT}
    else:
        files -= {_WRAPPER}
    code = "\n".join(_parsed(root / name)[0] for name in sorted(files))
    return hashlib.sha256(code.encode()).hexdigest()[:10]
