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
from samoa_fd.fields._data_files import files_in, split_choice
from samoa_fd.fields._fields import names_file, resolve_path
from samoa_fd.tables._text import is_number, plain_spelling

# A parser: it takes an option's text and the folder that relative paths start from, and returns
# the value.
Kind = Callable[[str, Path], Any]

# PETSc looks many of its options up only late in a run, so it cannot say in advance which it knows.
# These prefixes and names are therefore passed on to it, and any other unknown option is an error.
_SOLVERS = "aux fas fieldsplit ksp mat mg npc pc redundant snes sub ts"
SOLVER_PREFIXES = tuple(f"{each}_" for each in _SOLVERS.split())
_PETSC_PREFIXES = "dm malloc on_error petscpartitioner sf vec viewer"
_PETSC_NAMES = (
    "citations fp_trap get_total_flops history info log_sync log_trace log_view log_view_memory "
    "memory_view no_signal_handler objects_dump options_file options_file_yaml options_left "
    "options_monitor options_string_yaml options_view skip_petscrc start_in_debugger version"
)


@dataclass(frozen=True)
class Argument:
    """One option as it was given."""

    name: str  # without the dash
    value: str | None
    folder: Path = Path()  # that a relative path starts from
    place: str = ""  # "FILE, line N", or empty on the command line
    next_name: str = ""  # the word after it, if PETSc takes that for an option

    @property
    def label(self) -> str:
        """The option as messages name it, with the file and line that gave it."""
        return f"-{self.name} ({self.place})" if self.place else f"-{self.name}"

    def error(self, problem: object) -> InputError:
        """An InputError that names the option and where it was given."""
        return InputError(f"{self.label}: {problem}")


@dataclass(frozen=True)
class Option:
    """The declaration of a command-line option `-name`.

    Parameters
    ----------
    name : str
        The name without its dash, in lower case. One that ends in `<id>`, such as "sw_bc_<id>",
        stands for one option for each boundary id.
    kind : callable
        The parser: ``kind(text, folder)`` returns the value, or raises an InputError. `folder` is
        the one that relative paths start from. The toolkit has `flag`, `box`, `path` and `field`,
        and makes others with `number`, `integer`, `choice`, `several` and `field_or`.
    help : str
        The option's description in `-help`.
    default : str, default None
        The default, as the text that a user would give. With None, the value is None unless the
        option is given.
    unit : str, default ""
        The unit that `-help` shows, such as "m/s".
    absent : str, default "none"
        What `-help` shows in place of a default if there is none, such as "every step".

    Examples
    --------
    >>> option = Option("heat_diffusivity", number(positive=True), "Diffusivity", "1", "m^2/s")
    """

    name: str
    kind: Kind
    help: str
    default: str | None = None
    unit: str = ""
    absent: str = "none"

    def matches(self, name: str) -> bool:
        """Whether a name is that of this option, with any boundary id in place of `<id>`.

        Parameters
        ----------
        name : str
            An option's name, without its dash.
        """
        return re.fullmatch(re.escape(self.name).replace("<id>", r"\d{1,9}"), name) is not None


def number(least: float = -math.inf, *, positive: bool = False) -> Kind:
    """Makes a parser of a finite real number.

    Parameters
    ----------
    least : float, default -math.inf
        The lowest value allowed, in the option's unit.
    positive : bool, default False
        Whether the value must be above 0.

    Returns
    -------
    callable
        The `kind` of an `Option`. Its value is a float.
    """

    def parse(text: str, folder: Path) -> float:
        try:
            value = float(plain_spelling(text))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or value < least or (positive and value <= 0):
            bound = " above 0" if positive else f", {least:g} or more" * (least > -math.inf)
            advice = "; write it with a decimal point" if "," in text and is_number(text) else ""
            raise InputError(f"it must be a number{bound}, not '{text}'{advice}")
        return value

    return parse


def integer(least: int, most: float = math.inf) -> Kind:
    """Makes a parser of a whole number within bounds.

    Parameters
    ----------
    least : int
        The lowest value allowed.
    most : int, default math.inf
        The highest value allowed.

    Returns
    -------
    callable
        The `kind` of an `Option`. Its value is an int.
    """

    def parse(text: str, folder: Path) -> int:
        if not re.fullmatch(r"[-+]?\d{1,18}", text) or not least <= int(text) <= most:
            bounds = f"{least} or more" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"it must be a whole number, {bounds}, not '{text}'")
        return int(text)

    return parse


def choice(*words: str) -> Kind:
    """Makes a parser of one of some words, which a user may write in any letter case.

    Parameters
    ----------
    *words : str
        The words allowed, in lower case.

    Returns
    -------
    callable
        The `kind` of an `Option`. Its value is the word, in lower case.
    """

    def parse(text: str, folder: Path) -> str:
        if text.lower() not in words:
            listed = " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))
            raise InputError(f"it must be {listed}, not '{text}'")
        return text.lower()

    return parse


def flag(text: str, folder: Path) -> bool:
    """Parses a switch, which is true if it is given without a value. It is a `kind` of `Option`.

    Parameters
    ----------
    text : str
        1, true, yes or on; or 0, false, no or off. These are PETSc's words, in any letter case.
    folder : pathlib.Path
        Not used; every parser takes it.

    Returns
    -------
    bool
        Whether the switch is on.

    Raises
    ------
    InputError
        If the text is none of those words.
    """
    yes, no = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
    return choice(*yes, *no)(text, folder) in yes


def several(kind: Kind, names: str) -> Kind:
    """Makes a parser of a fixed number of values, separated by commas.

    Parameters
    ----------
    kind : callable
        The parser of each value, such as ``integer(1)``.
    names : str
        A name for each value, separated by commas, as in "nx,ny". Error messages show them.

    Returns
    -------
    callable
        The `kind` of an `Option`. Its value is a tuple.
    """

    def parse(text: str, folder: Path) -> tuple[Any, ...]:
        if text.count(",") != names.count(","):
            raise InputError(f"it must be {names}, with commas between, not '{text}'")
        return tuple(kind(part.strip(), folder) for part in text.split(","))

    return parse


def box(text: str, folder: Path) -> tuple[float, float, float, float]:
    """Parses a rectangle. It is a `kind` of `Option`.

    Parameters
    ----------
    text : str
        "x0,x1,y0,y1" in the grid's units, with x0 < x1 and y0 < y1.
    folder : pathlib.Path
        Not used; every parser takes it.

    Returns
    -------
    tuple of float
        (x0, x1, y0, y1).

    Raises
    ------
    InputError
        If the text is not four such numbers.
    """
    x0, x1, y0, y1 = several(number(), "x0,x1,y0,y1")(text, folder)
    if not (x0 < x1 and y0 < y1):
        raise InputError(f"it must be x0,x1,y0,y1 with x0 < x1 and y0 < y1, not '{text}'")
    return x0, x1, y0, y1


def path(text: str, folder: Path) -> Path:
    """Parses the path of a file or a folder. It is a `kind` of `Option`.

    Parameters
    ----------
    text : str
        The path, which may hold `~` and environment variables. It need not exist.
    folder : pathlib.Path
        The folder that a relative path starts from.

    Returns
    -------
    pathlib.Path
        The absolute path.
    """
    return resolve_path(text, folder).absolute()


def field(text: str, folder: Path) -> Any:
    """Parses the source of a field, and reads no data yet. It is a `kind` of `Option`.

    Parameters
    ----------
    text : str
        A number, a formula in x, y and t, a file, or several raster files separated by commas.
    folder : pathlib.Path
        The folder that a relative path starts from.

    Returns
    -------
    str, pathlib.Path or tuple of pathlib.Path
        The text of the number or formula, the file's absolute path, or those of the rasters to
        nest. `as_field` and `read_field` make a `Field` of it.
    """
    if not names_file(text, folder):
        return text
    files = tuple(file.absolute() for file in files_in(text, folder))
    return files if len(files) > 1 else files[0]


def field_or(*words: str) -> Kind:
    """Makes a parser of one of some words, in any letter case, or else of a `field`.

    Parameters
    ----------
    *words : str
        The words allowed, in lower case, such as "wall" and "open".

    Returns
    -------
    callable
        The `kind` of an `Option`. Its value is the word in lower case, or what `field` returns.
    """

    def parse(text: str, folder: Path) -> Any:
        if text.lower() in words:
            return text.lower()
        source, near = field(text, folder), difflib.get_close_matches(text.lower(), words, n=1)
        if isinstance(source, str) and text.isalpha() and near:
            raise InputError(f"'{text}' is no formula and no file; did you mean {near[0]}?")
        return source

    return parse


class Settings:
    """The parsed value of every declared option, which a plugin's `build` receives.

    ``settings[name]``, with the name without its dash, is the given value, or else the default,
    or else None. Assign to it where the plugin chooses a value itself, so that `summary.json` and
    checkpoints record the choice.

    Parameters
    ----------
    options : sequence of Option
        The declared options.
    arguments : sequence
        The options that were given, as the command line collects them. Of several with the same
        name, the last counts. With none, every option has its default.

    Raises
    ------
    InputError
        If a value cannot be parsed, or an option is neither declared nor one of PETSc's.
    """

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
        """The value of the option of this name."""
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        """Records the value that was chosen for an option, so that the run can be repeated."""
        self._values[name] = value

    def by_id(self, prefix: str) -> dict[int, str]:
        """Finds the options that were given for boundary ids.

        Parameters
        ----------
        prefix : str
            The declared name without `<id>`, such as "sw_bc_".

        Returns
        -------
        dict of int to str
            The name of each given option by its id, such as ``{1: "sw_bc_1"}``.
        """
        names = (name for name in self._given if re.fullmatch(rf"{prefix}\d+", name))
        return {int(name.removeprefix(prefix)): name for name in names}

    def solver_parameters(self) -> dict[str, str | None]:
        """The given options of PETSc's solvers, such as `-ksp_type`, as Firedrake takes them."""
        given = self._given.items()
        return {name: each.value for name, each in given if name.startswith(SOLVER_PREFIXES)}

    def paths(self) -> list[Path]:
        """All files and folders that the options name, without any `:variable` or `:band`."""
        lists = (each if isinstance(each, tuple) else [each] for each in self._values.values())
        return [
            split_choice(each)[0] for items in lists for each in items if isinstance(each, Path)
        ]

    def label(self, name: str) -> str:
        """An option as messages name it: `-name`, with the file and line that gave it, if any.

        Parameters
        ----------
        name : str
            The option's name, without its dash.
        """
        return self._given.get(name, Argument(name, None)).label

    def error(self, name: str, problem: object) -> InputError:
        """Returns an InputError, for the caller to raise, whose message begins with an option.

        Parameters
        ----------
        name : str
            The option's name, without its dash.
        problem : str or Exception
            What was found, what was expected, and what to do.
        """
        return InputError(f"{self.label(name)}: {problem}")

    @contextmanager
    def blaming(self, name: str) -> Iterator[None]:
        """A context manager that puts an option before the message of any InputError within it.

        Parameters
        ----------
        name : str
            The option's name, without its dash.
        """
        try:
            yield
        except InputError as error:
            raise self.error(name, error) from None

    @contextmanager
    def naming(self, *prefixes: str) -> Iterator[None]:
        """A context manager that turns arguments into options in any InputError within it.

        A class can thus name its arguments in backticks, and serve both scripts and the command
        line: with the prefix "sw_", `gravity` in a message becomes -sw_gravity. A word that gives
        no declared option stays as it is.

        Parameters
        ----------
        *prefixes : str
            The prefixes that make an option's name of an argument's, tried in this order.
        """

        def option(argument: re.Match[str]) -> str:
            names = (prefix + argument[1] for prefix in prefixes)
            return next((self.label(name) for name in names if name in self._values), argument[0])

        try:
            yield
        except InputError as error:
            raise InputError(re.sub(r"`(\w+)`", option, str(error))) from None

    def record(self) -> dict[str, Any]:
        """The value of every option by name, including the given ones of PETSc.

        JSON can hold the values, and the command line takes them back, so they repeat the run.
        """
        values = {name: argument.value for name, argument in self._given.items()} | self._values
        return {name: _json_value(value) for name, value in values.items() if "<id>" not in name}


def is_for_petsc(argument: Argument) -> bool:
    """Whether an option is one of PETSc's own, by its name or its prefix."""
    prefixes = SOLVER_PREFIXES + tuple(f"{prefix}_" for prefix in _PETSC_PREFIXES.split())
    return argument.name in _PETSC_NAMES.split() or argument.name.startswith(prefixes)


def _parse(option: Option, argument: Argument) -> Any:
    if argument.value is None and option.kind is not flag:
        hint = ", but none follows it"
        if (word := argument.next_name) and not re.fullmatch(r"-+[a-z]+_\w+", word, re.IGNORECASE):
            hint = f"; PETSc takes '{word}' for the name of an option, so write '({word})'"
        raise argument.error(f"it needs a value{hint}")
    try:
        return option.kind("1" if argument.value is None else argument.value, argument.folder)
    except InputError as error:
        raise argument.error(error) from None


def _suggestion(name: str, options: Sequence[Option]) -> str:
    """The advice for an unknown option: the declared one that was probably meant."""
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


def _json_value(value: Any) -> Any:
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return str(value) if isinstance(value, Path) else value
