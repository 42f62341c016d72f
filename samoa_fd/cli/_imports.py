"""Finds where a plugin's source uses names of samoa_fd that are not public."""

from __future__ import annotations

import ast
import importlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path

_BUNDLED = "samoa_fd.plugins"


def private_uses(module: str) -> tuple[list[str], int]:
    """Searches the package that holds a module for private names of samoa_fd.

    Returns each use as "FILE, line N: NAME", and the number of files read.
    """
    depth = 3 if module.startswith(f"{_BUNDLED}.") else 1
    own = ".".join(module.split(".")[:depth])
    uses, sources = [], list(_sources(own))
    for file, package in sources:
        names = set(_dotted_names(ast.parse(file.read_bytes(), file), package))
        private = {(line, part) for line, name in names if (part := _private_part(name, own))}
        uses += [f"{file}, line {line}: {name}" for line, name in sorted(private)]
    return uses, len(sources)


def _sources(name: str) -> Iterator[tuple[Path, str]]:
    """Each source file of a module or package, and the package of its relative imports."""
    module = importlib.import_module(name)
    if not hasattr(module, "__path__"):
        yield Path(str(module.__file__)), module.__package__ or ""
    for folder in map(Path, getattr(module, "__path__", ())):
        for file in sorted(folder.rglob("*.py")):
            yield file, ".".join([name, *file.relative_to(folder).parts[:-1]])


def _dotted_names(tree: ast.AST, package: str) -> Iterator[tuple[int, str]]:
    """The line and the full dotted name of each import, and of each attribute taken of one."""
    aliases = {}
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                for each in names:
                    first = each.name.partition(".")[0]
                    aliases[each.asname or first] = each.name if each.asname else first
                    yield node.lineno, each.name
            case ast.ImportFrom(module=module, names=names, level=level):
                parents = package.split(".")[: package.count(".") + 2 - level] if level else []
                for each in names:
                    full = ".".join(filter(None, [*parents, module, each.name]))
                    aliases[each.asname or each.name] = full
                    yield node.lineno, full
            case ast.Call(func=function, args=[ast.Constant(value=str(text)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    yield node.lineno, text
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in aliases and rest.replace(".", "_").isidentifier():
                yield node.lineno, f"{aliases[first]}.{rest}"


def _private_part(name: str, own: str) -> str | None:
    """A dotted name up to its first part that is not public, if it has one."""
    parts = name.split(".")
    if parts[0] != "samoa_fd" or f"{name}.".startswith(f"{own}."):
        return None
    for count, part in enumerate(parts[1:], start=1):
        parent, whole = ".".join(parts[:count]), ".".join(parts[: count + 1])
        if _is_public_module(whole) or part == "*" or part.endswith("__"):
            continue
        if _is_public_module(parent):
            if part not in getattr(importlib.import_module(parent), "__all__", ()):
                return whole
        elif part.startswith("_"):
            return whole
    return None


def _is_public_module(name: str) -> bool:
    if name.rpartition(".")[0] == _BUNDLED:
        return importlib.util.find_spec(name) is not None
    return name in ("samoa_fd", "samoa_fd.marking", "samoa_fd.toolkit", _BUNDLED)
