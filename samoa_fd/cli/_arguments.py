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
from pathlib import Path
from typing import Any

from samoa_fd._errors import InputError
from samoa_fd.fields._fields import resolve_path
from samoa_fd.run._options import Argument
from samoa_fd.tables._text import Line, read_lines

MAX_NESTED_FILES = 10
MAX_FILES = 1000
MAX_FILE_BYTES = 2**20
# PETSc sets no limit on YAML's aliases and nested lists, whose expansion may never finish.
MAX_YAML_ALIASES, MAX_YAML_LISTS = 20, 1000

_OPTION_NAME = re.compile(r"--?(?!(?:inf|nan)$)[A-Za-z]")  # PetscOptionsValidKey's rule
# The groups: in double quotes, in single quotes, a comment, a bare word, and an unclosed quote.
_WORD = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|(#.*)|([^\s#"'][^\s#]*)|(\S))""")
# A value in a word processor's curly quotes. Those within a word are apostrophes, and stay.
_CURLY_QUOTES = re.compile(
    r"(?<!\S)[\u201c\u201e\u2018]([^\u201c-\u201e\u2018]*?)[\u201c\u201d\u2019](?!\S)"
)
_YAML = ("options_file_yaml", "options_string_yaml")


def collect(words: Sequence[str]) -> list[Argument]:
    """The environment's options, then the files', then the command line's. Later ones win."""
    place = "PETSC_OPTIONS"
    environment = _parse_words(_split_words(os.environ.get(place, ""), place), Path(), place)
    files: list[Path] = []
    arguments = list(_expand_files(environment, 0, files))
    return arguments + list(_expand_files(_parse_words(words, Path(), ""), 0, files))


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


def _split_words(text: str, place: str) -> list[str]:
    words = []
    for match in _WORD.finditer(_CURLY_QUOTES.sub(r'"\1"', text).rstrip()):
        if match[5]:
            raise InputError(
                f"{place}: the quotation mark {match[5]} is not closed; add the closing one"
            )
        if match[3] is None:
            words.append(match[match.lastindex or 0])
    return words


def _parse_words(words: Sequence[str], folder: Path, place: str) -> list[Argument]:
    """Makes an Argument of each name and any value after it, with PETSc's pushed prefixes."""
    arguments, prefixes, rest = [], [], list(words)[::-1]
    while rest:
        word = rest.pop()
        if not _OPTION_NAME.match(word):
            raise InputError(
                f"{place + ': ' if place else ''}'{word}' belongs to no option; options begin "
                "with a plain dash, and a value with spaces needs quotes"
            )
        value = rest.pop() if rest and not _OPTION_NAME.match(rest[-1]) else None
        name = word.lstrip("-").lower()
        if name == "prefix_push":
            prefixes.append(value or "")
        elif name == "prefix_pop":
            prefixes = prefixes[:-1]
        else:
            following = rest[-1] if rest and value is None else ""
            arguments.append(Argument("".join(prefixes) + name, value, folder, place, following))
    return arguments


def _expand_files(
    arguments: Sequence[Argument], depth: int, files: list[Path]
) -> Iterator[Argument]:
    """Replaces each `-options_file` by its options. `files` collects all that have been read.

    Files come first, so that an option overrides the files named beside it, wherever it stands.
    """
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
            inside += _parse_words(words, path.parent, place)
        yield from _expand_files(inside, depth + 1, files)


def _statements(lines: Sequence[Line], path: Path) -> list[tuple[str, list[str]]]:
    """Each line's place and words.

    A value on the line after its option's name is joined to it, and a backslash that ends a line,
    as in a shell, is dropped.
    """
    statements: list[tuple[str, list[str]]] = []
    for number, text in lines:
        place = f"{path}, line {number}"
        if not (words := _split_words(re.sub(r"(?<!\S)\\\s*$", "", text), place)):
            continue
        if (
            statements
            and _OPTION_NAME.match(statements[-1][1][-1])
            and not _OPTION_NAME.match(words[0])
        ):
            statements[-1][1].extend(words)
        else:
            statements.append((place, words))
    return statements


def _named_file(argument: Argument) -> Path:
    if argument.value is None:
        raise argument.error("it needs the name of a file, but none follows it")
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
    lists = len(re.findall(r"[\[{]|[-?] (?=[-?])", text))
    if aliases > MAX_YAML_ALIASES or lists > MAX_YAML_LISTS:
        raise argument.error(
            f"it has {aliases:,} aliases and {lists:,} bracketed or nested lists, but the limits "
            f"are {MAX_YAML_ALIASES} and {MAX_YAML_LISTS:,}; write its options out in full"
        )
    options = PETSc.Options().create()
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".yaml") as copy:
        print(text, file=copy, flush=True)
        try:
            options.insertString(f'-options_file_yaml "{copy.name}"')
        except PETSc.Error:
            source = place if argument.name == "options_file_yaml" else "it"
            raise argument.error(
                f"{source} is not YAML that PETSc can read; write lines such as 'name: value', "
                "evenly indented"
            ) from None
        # getAll() would lose the options after a quotation mark, and names that hold spaces.
        listing = PETSc.Viewer().createASCII(copy.name, comm=PETSc.COMM_SELF)
        options.view(listing)
        listing.destroy()
        entries = Path(copy.name).read_text(encoding="utf-8", errors="replace")
    names = []
    for entry in re.findall(r"^-(.*?) # \(source: \w+\)$", entries, re.MULTILINE | re.DOTALL):
        name = entry.partition(" ")[0]
        if not (name.isascii() and _OPTION_NAME.match(f"-{name}") and options.hasName(name)):
            raise argument.error(
                f"'{entry[:40]}' in {place or 'it'} begins with no option's name; a name starts "
                "with a letter, and has only ASCII characters and no spaces"
            )
        names.append(name)
    return [Argument(n.lower(), options.getString(n) or None, folder, place) for n in names]


def _indented_by_spaces(line: str) -> str:
    """Replaces the tabs that editors indent with, since YAML forbids them."""
    return re.sub(r"^[ \t]+", lambda indent: indent[0].expandtabs(), line)


def arguments_in(options: Any, folder: Path, place: str) -> list[Argument]:
    """The entries of a PETSc options database."""
    # getAll() splits values at spaces, so only its names can be trusted.
    names = [name for name in options.getAll() if options.hasName(name)]
    return [Argument(n.lower(), options.getString(n) or None, folder, place) for n in names]
