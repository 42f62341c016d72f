"""Collects options from PETSc's sources, keeping where each came from.

PETSc's own reader forgets which file gave an option, which relative paths and error messages
need, and it fails with a traceback while it starts. So files are expanded here, by its syntax.
Nothing in this module may import PETSc before `start_petsc`.
"""

from __future__ import annotations

import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from samoa_fd._errors import InputError
from samoa_fd.io._fields import resolve_path
from samoa_fd.io._text import Line, read_lines

MAX_NESTED_FILES = 10
MAX_FILES = 1000
MAX_FILE_BYTES = 2**20
# PETSc expands aliases and nested lists without bounds of its own.
MAX_YAML_ALIASES, MAX_YAML_LISTS = 20, 1000

_NAME = re.compile(r"--?(?!(?:inf|nan)$)[A-Za-z]")  # as PetscOptionsValidKey has it
_WORD = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|(#.*)|([^\s#"'][^\s#]*)|(\S))""")
# As word processors write them, around a value; within a word they are apostrophes.
_CURLY_QUOTES = re.compile(
    r"(?<!\S)[\u201c\u201e\u2018]([^\u201c-\u201e\u2018]*?)[\u201c\u201d\u2019](?!\S)"
)
_YAML = ("options_file_yaml", "options_string_yaml")


@dataclass(frozen=True)
class Argument:
    """One option as it was given."""

    name: str  # without the dash
    value: str | None
    folder: Path = Path()  # from which a relative path counts
    place: str = ""  # "FILE, line N", or empty on the command line
    next_name: str = ""  # the word after it, if PETSc takes that for an option

    @property
    def label(self) -> str:
        return f"-{self.name} ({self.place})" if self.place else f"-{self.name}"

    def error(self, problem: object) -> InputError:
        """An error that names the option and where it stands."""
        return InputError(f"{self.label}: {problem}")


def collect(words: Sequence[str]) -> list[Argument]:
    """The environment's options, then the files', then the command line's. Later ones win."""
    place = "PETSC_OPTIONS"
    environment = _pair(_split(os.environ.get(place, ""), place), Path(), place)
    files: list[Path] = []
    return [*_expand(environment, 0, files), *_expand(_pair(words, Path(), ""), 0, files)]


def start_petsc(arguments: Sequence[Argument]) -> None:
    """Imports Firedrake, which starts PETSc, with just these options."""
    sys.argv[1:] = ["-options_left", "0"]
    for argument in arguments:
        if argument.name not in _YAML:
            sys.argv += [f"-{argument.name}", *filter(None, [argument.value])]
    os.environ.pop("PETSC_OPTIONS", None)
    import firedrake  # noqa: F401


def with_yaml(arguments: Sequence[Argument]) -> list[Argument]:
    """The arguments with each YAML source replaced by its options, as PETSc reads them."""
    return [each for one in arguments for each in (_read_yaml(one) if one.name in _YAML else [one])]


def _split(text: str, place: str) -> list[str]:
    words = []
    for match in _WORD.finditer(_CURLY_QUOTES.sub(r'"\1"', text).rstrip()):
        if match[5]:
            raise InputError(f"{place}: a quotation mark is not closed")
        if match[3] is None:
            words.append(match[match.lastindex or 0])
    return words


def _pair(words: Sequence[str], folder: Path, place: str) -> list[Argument]:
    arguments, prefixes, rest = [], [], list(words)[::-1]
    while rest:
        word = rest.pop()
        if not _NAME.match(word):
            raise InputError(
                f"{place + ': ' if place else ''}'{word}' belongs to no option; options begin "
                "with a plain dash, and a value with spaces needs quotes"
            )
        value = rest.pop() if rest and not _NAME.match(rest[-1]) else None
        name = word.lstrip("-").lower()
        if name == "prefix_push":
            prefixes.append(value or "")
        elif name == "prefix_pop":
            prefixes = prefixes[:-1]
        else:
            following = rest[-1] if rest and value is None else ""
            arguments.append(Argument("".join(prefixes) + name, value, folder, place, following))
    return arguments


def _expand(arguments: Sequence[Argument], depth: int, files: list[Path]) -> Iterator[Argument]:
    """Files come first, so that an option beats the files named beside it, wherever it stands."""
    for argument in sorted(arguments, key=lambda each: each.name not in ("options_file", *_YAML)):
        if argument.name != "options_file":
            yield argument
            continue
        path = _named_file(argument)
        files.append(path)
        if depth >= MAX_NESTED_FILES or len(files) > MAX_FILES:
            raise argument.error(
                f"options files nest more than {MAX_NESTED_FILES} deep or number more than "
                f"{MAX_FILES}; does {path} include itself?"
            )
        if path.suffix.lower() in (".yaml", ".yml"):
            yield Argument("options_file_yaml", argument.value, argument.folder, argument.place)
            continue
        inside = []
        for place, words in _statements(_lines(argument, path), path):
            inside += _pair(words, path.parent, place)
        yield from _expand(inside, depth + 1, files)


def _statements(lines: Sequence[Line], path: Path) -> list[tuple[str, list[str]]]:
    """Each line's place and words. A value may have wrapped, and a line may end as a shell's."""
    statements: list[tuple[str, list[str]]] = []
    for number, text in lines:
        place = f"{path}, line {number}"
        if not (words := _split(re.sub(r"(?<!\S)\\\s*$", "", text), place)):
            continue
        if statements and _NAME.match(statements[-1][1][-1]) and not _NAME.match(words[0]):
            statements[-1][1].extend(words)
        else:
            statements.append((place, words))
    return statements


def _named_file(argument: Argument) -> Path:
    if argument.value is None:
        raise argument.error("it needs the name of a file")
    return resolve_path(argument.value, argument.folder)


def _lines(argument: Argument, path: Path) -> list[Line]:
    try:
        return read_lines(path, MAX_FILE_BYTES)
    except InputError as error:
        raise argument.error(error) from None


def _read_yaml(argument: Argument) -> list[Argument]:
    from petsc4py import PETSc

    folder, place, text = argument.folder, argument.place, argument.value or ""
    if argument.name == "options_file_yaml":
        path = _named_file(argument)
        folder, place = path.parent, str(path)
        text = "\n".join(_indented_by_spaces(line) for _, line in _lines(argument, path))
    aliases = len(re.findall(r"[:,\[{?-]\s*\*[\w-]", text))
    if aliases > MAX_YAML_ALIASES or len(re.findall(r"[\[{]|[-?] (?=[-?])", text)) > MAX_YAML_LISTS:
        raise argument.error(
            f"it passes the limit of {MAX_YAML_ALIASES} aliases and {MAX_YAML_LISTS:,} lists in "
            "brackets or in each other; write its options out"
        )
    options = PETSc.Options().create()
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".yaml") as clean:
        print(text, file=clean, flush=True)
        try:
            options.insertString(f'-options_file_yaml "{clean.name}"')
        except PETSc.Error:
            source = place if argument.name == "options_file_yaml" else "it"
            raise argument.error(
                f"{source} is not YAML with lines such as 'name: value', evenly indented"
            ) from None
        # getAll() would lose the options after a quotation mark, and names that hold spaces.
        listing = PETSc.Viewer().createASCII(clean.name, comm=PETSc.COMM_SELF)
        options.view(listing)
        listing.destroy()
        entries = Path(clean.name).read_text(encoding="utf-8", errors="replace")
    names = []
    for entry in re.findall(r"^-(.*?) # \(source: \w+\)$", entries, re.MULTILINE | re.DOTALL):
        name = entry.partition(" ")[0]
        if not (name.isascii() and _NAME.match(f"-{name}") and options.hasName(name)):
            raise argument.error(f"'{entry[:40]}' in {place or 'it'} begins with no option's name")
        names.append(name)
    return [Argument(n.lower(), options.getString(n) or None, folder, place) for n in names]


def _indented_by_spaces(line: str) -> str:
    """YAML forbids the tabs that editors put there."""
    return re.sub(r"^[ \t]+", lambda indent: indent[0].expandtabs(), line)


def arguments_in(options: Any, folder: Path, place: str) -> list[Argument]:
    """The entries of a PETSc options database."""
    # getAll() splits values at spaces, so only its names can be trusted.
    names = [name for name in options.getAll() if options.hasName(name)]
    return [Argument(n.lower(), options.getString(n) or None, folder, place) for n in names]
