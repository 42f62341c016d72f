"""Declared options, their kinds, and the values that a run was given for them."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from samoa_fd._errors import InputError
from samoa_fd.io._data_files import files_in, split_choice
from samoa_fd.io._fields import names_file, resolve_path
from samoa_fd.io._text import is_number, plain_spelling
from samoa_fd.run._arguments import Argument

# Turns an option's text, and the folder from which its paths count, into a value.
Kind = Callable[[str, Path], Any]

# PETSc looks many of its options up only late in a run, so it cannot say which it knows.
_SOLVERS = "aux fas fieldsplit ksp mat mg npc pc redundant snes sub ts"
SOLVER_PREFIXES = tuple(f"{each}_" for each in _SOLVERS.split())
_PETSC_PREFIXES = "dm malloc on_error petscpartitioner sf vec viewer"
_PETSC_NAMES = (
    "citations fp_trap get_total_flops history info log_sync log_trace log_view log_view_memory "
    "memory_view no_signal_handler objects_dump options_file options_file_yaml options_left "
    "options_monitor options_string_yaml options_view skip_petscrc start_in_debugger version"
)


@dataclass(frozen=True)
class Option:
    """An option `-name`. A name that ends in `<id>` stands for one option for each boundary id.

    `default` is text as a user would give it. Without one the value is None, and `absent` says
    in `-help` what happens then.
    """

    name: str
    kind: Kind
    help: str
    default: str | None = None
    unit: str = ""
    absent: str = "none"

    def matches(self, name: str) -> bool:
        return re.fullmatch(re.escape(self.name).replace("<id>", r"\d{1,9}"), name) is not None


def number(least: float = -math.inf, *, positive: bool = False) -> Kind:
    """A finite number."""

    def parse(text: str, folder: Path) -> float:
        try:
            value = float(plain_spelling(text))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or value < least or (positive and value <= 0):
            bound = " above 0" if positive else f", {least:g} or more" * (least > -math.inf)
            mend = "; write it with a decimal point" if "," in text and is_number(text) else ""
            raise InputError(f"it must be a number{bound}, not '{text}'{mend}")
        return value

    return parse


def integer(least: int, most: float = math.inf) -> Kind:
    """A whole number within bounds."""

    def parse(text: str, folder: Path) -> int:
        if not re.fullmatch(r"[-+]?\d{1,18}", text) or not least <= int(text) <= most:
            bounds = f"{least} or more" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"it must be a whole number, {bounds}, not '{text}'")
        return int(text)

    return parse


def choice(*words: str) -> Kind:
    """One of some words, in any letter case."""

    def parse(text: str, folder: Path) -> str:
        if text.lower() not in words:
            listed = " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))
            raise InputError(f"it must be {listed}, not '{text}'")
        return text.lower()

    return parse


def flag(text: str, folder: Path) -> bool:
    """True if it is given alone; it also takes PETSc's words for true and false."""
    yes, no = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
    return choice(*yes, *no)(text, folder) in yes


def several(kind: Kind, names: str) -> Kind:
    """Values between commas, one for each of the `names`, as in "nx,ny"."""

    def parse(text: str, folder: Path) -> tuple[Any, ...]:
        if text.count(",") != names.count(","):
            raise InputError(f"it must be {names}, with commas between, not '{text}'")
        return tuple(kind(part.strip(), folder) for part in text.split(","))

    return parse


def box(text: str, folder: Path) -> tuple[float, float, float, float]:
    """A rectangle x0,x1,y0,y1."""
    x0, x1, y0, y1 = several(number(), "x0,x1,y0,y1")(text, folder)
    if not (x0 < x1 and y0 < y1):
        raise InputError(f"it must be x0,x1,y0,y1 with x0 < x1 and y0 < y1, not '{text}'")
    return x0, x1, y0, y1


def path(text: str, folder: Path) -> Path:
    """A file or a folder."""
    return resolve_path(text, folder).absolute()


def field(text: str, folder: Path) -> Any:
    """The source of a field: a formula's text, a path, or a tuple of paths to nest."""
    if not names_file(text, folder):
        return text
    files = tuple(file.absolute() for file in files_in(text, folder))
    return files if len(files) > 1 else files[0]


def field_or(*words: str) -> Kind:
    """One of some words, in any letter case, or else a field."""

    def parse(text: str, folder: Path) -> Any:
        if text.lower() in words:
            return text.lower()
        source, near = field(text, folder), difflib.get_close_matches(text.lower(), words, n=1)
        if isinstance(source, str) and text.isalpha() and near:
            raise InputError(f"'{text}' is no formula and no file; did you mean {near[0]}?")
        return source

    return parse


class Settings:
    """The parsed value of every declared option."""

    def __init__(self, options: Sequence[Option], arguments: Sequence[Argument]) -> None:
        self._values = {
            option.name: None if option.default is None else option.kind(option.default, Path())
            for option in options
        }
        self._given = {argument.name: argument for argument in arguments}
        for name, argument in self._given.items():
            if option := next((option for option in options if option.matches(name)), None):
                self._values[name] = _parse(option, argument)
            elif not is_for_petsc(argument):
                raise argument.error(f"there is no such option; {_suggestion(name, options)}")

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        """Records the value that was chosen for an option, so that the run can be repeated."""
        self._values[name] = value

    def by_id(self, prefix: str) -> dict[int, str]:
        """The names of the given options `prefix<id>`, by id."""
        names = (name for name in self._given if re.fullmatch(rf"{prefix}\d+", name))
        return {int(name.removeprefix(prefix)): name for name in names}

    def solver_parameters(self) -> dict[str, str | None]:
        """The given options of PETSc's solvers, as Firedrake takes them."""
        given = self._given.items()
        return {name: each.value for name, each in given if name.startswith(SOLVER_PREFIXES)}

    def paths(self) -> list[Path]:
        """The files and folders that the options name."""
        lists = (each if isinstance(each, tuple) else [each] for each in self._values.values())
        return [
            split_choice(each)[0] for items in lists for each in items if isinstance(each, Path)
        ]

    def label(self, name: str) -> str:
        """The option as messages name it, with the file and line that gave it."""
        return self._given.get(name, Argument(name, None)).label

    def error(self, name: str, problem: object) -> InputError:
        """An error that names an option."""
        return InputError(f"{self.label(name)}: {problem}")

    @contextmanager
    def blaming(self, name: str) -> Iterator[None]:
        """Makes any InputError from within name an option."""
        try:
            yield
        except InputError as error:
            raise self.error(name, error) from None

    @contextmanager
    def naming(self, *prefixes: str) -> Iterator[None]:
        """In any InputError from within, an argument in backticks becomes its option."""

        def option(argument: re.Match[str]) -> str:
            names = (prefix + argument[1] for prefix in prefixes)
            return next((self.label(name) for name in names if name in self._values), argument[0])

        try:
            yield
        except InputError as error:
            raise InputError(re.sub(r"`(\w+)`", option, str(error))) from None

    def record(self) -> dict[str, Any]:
        """Every option, PETSc's too, with values that JSON can hold and the command line takes."""
        values = {name: argument.value for name, argument in self._given.items()} | self._values
        return {name: _plain(value) for name, value in values.items() if "<id>" not in name}


def is_for_petsc(argument: Argument) -> bool:
    prefixes = SOLVER_PREFIXES + tuple(f"{prefix}_" for prefix in _PETSC_PREFIXES.split())
    return argument.name in _PETSC_NAMES.split() or argument.name.startswith(prefixes)


def _parse(option: Option, argument: Argument) -> Any:
    if argument.value is None and option.kind is not flag:
        hint = ""
        if (word := argument.next_name) and not re.fullmatch(r"-+[a-z]+_\w+", word, re.IGNORECASE):
            hint = f"; PETSc takes '{word}' for the name of an option, so write '({word})'"
        raise argument.error(f"it needs a value{hint}")
    try:
        return option.kind("1" if argument.value is None else argument.value, argument.folder)
    except InputError as error:
        raise argument.error(error) from None


def _suggestion(name: str, options: Sequence[Option]) -> str:
    if "=" in name:
        return "put a space, not '=', between an option and its value"
    given_id = re.search(r"\d+$", name)
    names = [option.name.replace("<id>", given_id[0] if given_id else "<id>") for option in options]
    without_prefix = [
        full for full in names if full.partition("_")[2] in name.split("_", 1) + [name]
    ]
    near = without_prefix or difflib.get_close_matches(
        name, names + _PETSC_NAMES.split(), n=1, cutoff=0.5
    )
    return f"did you mean -{near[0]}?" if near else "-help lists the options"


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return str(value) if isinstance(value, Path) else value
