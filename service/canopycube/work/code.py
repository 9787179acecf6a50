"""A hash of the code that a function or class can reach, for the keys of the results that it makes.

Names are followed from definition to definition through the source, so no list of modules can go out of date.
Comments, docstrings, error messages, a definition's place, and code that is not reached leave the hash as it is.
"""

import ast
import hashlib
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, NamedTuple

import canopykernels
from canopycube.io.storage import write_whole

_PACKAGES = ("canopycube", canopykernels.__name__)
# Not followed. The settings and the plan enter keys by value, and the rest moves bytes or tasks unchanged.
_NEUTRAL = (
    *(f"canopycube.{name}." for name in ("job", "planning.plan", "errors", "work.code", "work.tasks")),
    *(f"canopycube.io.{name}." for name in ("confinement", "network", "retry", "storage", "transfer")),
)
# In Python 3.11, two threads that parse at once can fail.
_parsing = threading.Lock()
# Statements that bind no name, such as `TABLE[0] = 1`, count for everything in their module.
_UNNAMED = ""


class _Module(NamedTuple):
    definitions: dict[str, list[ast.stmt]]
    imports: dict[str, set[str]]


@cache
def code_of(*roots: Any) -> str:
    """Return the hash of module-level functions or classes, and of all that they name in turn."""
    names = [f"{root.__module__}.{root.__qualname__}" for root in roots]
    # Parsing takes half a second, so answers are kept beside Python's own compiled files, where those can be written.
    kept = Path(__file__).with_name("__pycache__") / f"code-{_hashed(' '.join(names))}.txt"
    with suppress(OSError, ValueError):
        release, answer, _ = kept.read_text().split("\n")
        if release == code_of_release():
            return answer
    answer = _reached_from(names)
    with suppress(OSError):
        write_whole(str(kept), f"{code_of_release()}\n{answer}\n".encode())
    return answer


def _reached_from(names: list[str]) -> str:
    pending, reached, texts = list(names), set(names), set()
    with _parsing:
        while pending:
            text, named = _follow(pending.pop())
            texts.add(text)
            pending += named - reached
            reached |= named
    return _hashed("\n".join(sorted(texts)))


@cache
def code_of_release() -> str:
    """Return a hash of every source file, which tells whether two processes run the same code."""
    files = (file for package in _PACKAGES for file in sorted(_folder(package).rglob("*.py")))
    return _hashed("\n".join(file.read_text("utf-8") for file in files))


@cache
def _follow(dotted: str) -> tuple[str, set[str]]:
    """The text of what a dotted name stands for, and the dotted names that this text uses."""
    if dotted.partition(".")[0] not in _PACKAGES:
        return dotted, set()
    if f"{dotted}.".startswith(_NEUTRAL):
        return "", set()
    module_name, attributes = _split(dotted)
    module = _parse(module_name)
    if not attributes:
        return "", {f"{module_name}.{name}" for name in (*module.definitions, *module.imports)}
    name, *rest = attributes
    named = {".".join([target, *rest]) for target in module.imports.get(name, ())}
    if name not in module.definitions:
        return "", named
    if rest:
        return "", named | {f"{module_name}.{name}"}
    words: list[str] = []
    uses: set[str] = {_UNNAMED}
    _spell(module.definitions[name], words, uses)
    known = (use for use in uses if (first := use.partition(".")[0]) in module.definitions or first in module.imports)
    return " ".join(words), named | {f"{module_name}.{use}" for use in known}


def _spell(node: Any, words: list[str], uses: set[str]) -> None:
    """Add a syntax tree's words and the dotted names in it. Empty fields differ between versions of Python."""
    if isinstance(node, list):
        for item in node:
            _spell(item, words, uses)
    elif not isinstance(node, ast.AST):
        words.append(repr(node))
    elif dotted := _dotted_name(node):
        words.append(dotted)
        uses.add(dotted)
    elif isinstance(node, ast.Raise):
        words.append("raise")
        _spell(node.exc.func if isinstance(node.exc, ast.Call) else node.exc, words, uses)
    elif not (_is_docstring(node) or isinstance(node, ast.Import | ast.ImportFrom)):
        words.append(type(node).__name__)
        for field, value in ast.iter_fields(node):
            if value is not None and value != []:
                words.append(field)
                _spell(value, words, uses)
        words.append("end")


def _dotted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return (owner := _dotted_name(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@cache
def _parse(name: str) -> _Module:
    file = _file(name)
    assert file is not None
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    module, body = _Module(defaultdict(list), defaultdict(set)), ast.parse(file.read_bytes()).body
    for statement in _statements(body):
        if isinstance(statement, ast.ImportFrom):
            origin = resolve_name("." * statement.level + (statement.module or ""), package)
            for alias in statement.names:
                module.imports[alias.asname or alias.name].add(f"{origin}.{alias.name}")
        elif isinstance(statement, ast.Import):
            for alias in statement.names:
                top = alias.name.partition(".")[0]
                module.imports[alias.asname or top].add(alias.name if alias.asname else top)
    for statement in body:
        for bound in _names_bound(statement):
            module.definitions[bound].append(statement)
    return module


def _statements(body: list[Any]) -> Iterator[Any]:
    """Every statement, however deep, as functions import too."""
    for statement in body:
        yield statement
        for block in ("body", "orelse", "finalbody", "handlers", "cases"):
            yield from _statements(getattr(statement, block, []))


def _names_bound(statement: ast.stmt) -> list[str]:
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return [statement.name]
    if _is_docstring(statement) or isinstance(statement, ast.Import | ast.ImportFrom):
        return []
    stored = [node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store]
    is_assignment = isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign)
    return stored if stored and is_assignment else [*stored, _UNNAMED]


def _split(dotted: str) -> tuple[str, list[str]]:
    """The module in a dotted name, and the attributes that follow it."""
    module, *attributes = dotted.split(".")
    while attributes and attributes[0] and _file(f"{module}.{attributes[0]}"):
        module = f"{module}.{attributes.pop(0)}"
    return module, attributes


@cache
def _file(module: str) -> Path | None:
    package, *parts = module.split(".")
    path = _folder(package).joinpath(*parts)
    # Looked up by exact name: where case does not matter, the class Scene would be taken for the module scene.
    if parts and not {parts[-1], f"{parts[-1]}.py"} & _entries(path.parent):
        return None
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


@cache
def _entries(folder: Path) -> set[str]:
    return {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()


def _folder(package: str) -> Path:
    return Path(sys.modules[package].__path__[0])


def _hashed(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()
