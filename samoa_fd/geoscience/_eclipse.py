"""Cell properties from the keyword files of Eclipse and OPM Flow."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.tables._text import Line, Row, is_number, parse_numbers, read_lines

MAX_VALUES = 2**25  # of one keyword
MAX_INCLUDES, MAX_NESTING = 1000, 10

PROPERTIES = ("PERMX", "PERMY", "PERMZ", "PORO", "DX", "DY", "DZ")

_WORD = re.compile(r"--.*|'[^']*'|\"[^\"]*\"|/|(?:(?!--)[^\s/])+")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_-]{1,7}")
_UNITS = {
    "METRIC": 1.0,
    "FIELD": 0.3048,
    "LAB": 0.01,
    "PVT-M": 1.0,
}  # each system's unit of length, in m
_WITHOUT_DATA = "ECHO NOECHO INIT NEWTRAN OLDTRAN NOGGF NONNC SKIPREST"
# Each has one record, and changes neither permeability nor pore volume.
_IGNORED = (
    "COORD ZCORN TOPS DEPTH DXV DYV DZV MAPAXES MAPUNITS GRIDUNIT GRIDFILE GDORIENT MESSAGES "
    "RPTGRID RPTGRIDL SATNUM PVTNUM FIPNUM EQLNUM FLUXNUM SWAT SWATINIT PRESSURE"
)
_NEUTRAL_AT_ONE = "ACTNUM NTG MULTPV MULTX MULTY MULTZ MULTX- MULTY- MULTZ-"
_LATER_SECTIONS = ("PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END")
_OPERATIONS = {"ADD": np.add, "MULTIPLY": np.multiply}


def is_eclipse(lines: Sequence[Line]) -> bool:
    """Whether a line starts with an Eclipse keyword, and the file has a / or a -- comment."""
    known = {
        *PROPERTIES,
        *_IGNORED.split(),
        *["RUNSPEC", "INCLUDE", "SPECGRID", "DIMENS", "EQUALS"],
    }
    has_keyword = any(text.split(maxsplit=1)[0].upper() in known for _, text in lines)
    return has_keyword and any(_words(text)[-1:] == ["/"] or text[:2] == "--" for _, text in lines)


class Deck:
    """The cell properties of an Eclipse deck or include file.

    `arrays` holds them by keyword, flat with I fastest. `shape` is (nx, ny, nz) if the file gives
    it, and `length_unit` is in m. `plane` is the (nx, ny) to use for BOX if the file has no DIMENS.
    """

    def __init__(self, lines: Sequence[Line], path: Path, plane: Sequence[int] | None) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.shape: tuple[int, ...] | None = None
        self.length_unit = 1.0
        self._plane, self._box = plane, list[str | None]()
        self._includes, self._in_runspec, self._has_ended = 0, False, False
        self._read(lines, (path,))

    def _read(self, lines: Sequence[Line], paths: tuple[Path, ...]) -> None:
        rest = iter(lines)
        for number, text in rest:
            words = _words(text)
            if self._has_ended or (words and words[0].upper() == "ENDINC"):
                return
            if not words or words == ["/"]:
                continue
            keyword = words[0].upper()
            source = _Records(paths[-1], keyword, (number, text.split(words[0], 1)[1]), rest)
            if _KEYWORD.fullmatch(keyword):
                self._apply_keyword(keyword, source, paths)
            elif not self._in_runspec:
                raise source.error("is no keyword; end each keyword's values with one /", words[0])

    def _apply_keyword(self, keyword: str, source: _Records, paths: tuple[Path, ...]) -> None:
        if keyword in ("RUNSPEC", "GRID", "EDIT"):
            self._in_runspec = keyword == "RUNSPEC"
        elif keyword in _LATER_SECTIONS:
            self._has_ended = True
        elif keyword in _UNITS:
            self.length_unit = _UNITS[keyword]
        elif keyword == "TITLE":
            next(source.lines, None)
        elif keyword in ("DIMENS", "SPECGRID"):
            self.shape = tuple(
                source.positive_integer(each) for each in (source.items() + [None] * 3)[:3]
            )
            if math.prod(self.shape) > MAX_VALUES:
                raise source.error(
                    f"has {math.prod(self.shape):,} cells, past the limit of {MAX_VALUES:,}; "
                    "export fewer layers"
                )
        elif keyword == "INCLUDE":
            self._include(source, paths)
        elif self._in_runspec or keyword in _WITHOUT_DATA.split():
            pass
        elif keyword in ("BOX", "ENDBOX"):
            self._box = source.items() if keyword == "BOX" else []
        elif keyword in PROPERTIES:
            self._assign(keyword, source.numbers(), self._box, source)
        elif keyword in ("COPY", "EQUALS", *_OPERATIONS):
            self._operate(keyword, source)
        elif keyword in _IGNORED.split():
            source.rows()
        elif keyword not in _NEUTRAL_AT_ONE.split() or (source.numbers() != 1).any():
            raise source.error(_NOT_UNDERSTOOD)

    def _include(self, source: _Records, paths: tuple[Path, ...]) -> None:
        self._includes += 1
        if len(paths) > MAX_NESTING or self._includes > MAX_INCLUDES:
            raise source.error(
                f"passes the limit of {MAX_INCLUDES} files, {MAX_NESTING} deep; "
                "merge some, and check that no file can include itself"
            )
        # Eclipse counts from the deck's folder, and OPM Flow then tries the including file's.
        name = source.file_name()
        candidates = [each.parent / name for each in (paths[0], paths[-1])]
        path = next((each for each in candidates if each.exists()), candidates[0])
        try:
            lines = read_lines(path)
        except InputError as error:
            raise source.error(f"fails: {error}") from None
        self._read(lines, (*paths, path))

    def _operate(self, keyword: str, source: _Records) -> None:
        box = self._box
        while items := source.items():
            first, second = ((each or "").upper() for each in (items + [None])[:2])
            box = items[2:] if any(items[2:]) else box
            target = second if keyword == "COPY" else first
            if target in _IGNORED.split():
                continue
            if target not in PROPERTIES:
                is_one = keyword in ("EQUALS", "MULTIPLY") and source.number(second) == 1
                if target in _NEUTRAL_AT_ONE.split() and is_one:
                    continue
                raise source.error(f"of {target} {_NOT_UNDERSTOOD}")
            if keyword == "EQUALS":
                self._assign(target, source.number(second), box, source)
                continue
            if first not in self.arrays:
                raise source.error(f"uses {first}, which has no values yet; give them before it")
            values = self._cells_in_box(self.arrays[first], box, source).flatten()
            if keyword != "COPY":
                values = _OPERATIONS[keyword](values, source.number(second))
            self._assign(target, values, box, source)

    def _assign(
        self, name: str, values: np.ndarray | float, box: list[str | None], source: _Records
    ) -> None:
        if isinstance(values, np.ndarray) and not any(box):
            self.arrays[name] = values
            return
        if name not in self.arrays:
            sizes = [len(each) for each in self.arrays.values()] or [math.prod(self._plane or [0])]
            self.arrays[name] = np.full(math.prod(self.shape or sizes[:1]), np.nan)
        part = self._cells_in_box(self.arrays[name], box, source)
        if not part.size:
            raise source.error("needs the grid's size; add DIMENS, or give the field's shape")
        if np.ndim(values) and np.size(values) != part.size:
            raise source.error(
                f"has {np.size(values):,} values for a box of {part.size:,} cells; give one for "
                "each cell, or correct the box"
            )
        part[...] = np.reshape(values, part.shape) if np.ndim(values) else values

    def _cells_in_box(
        self, values: np.ndarray, box: list[str | None], source: _Records
    ) -> np.ndarray:
        """A view of the cells I1 to I2, J1 to J2 and K1 to K2."""
        if not any(box):
            return values
        nx, ny = (self.shape or self._plane or (0, 0))[:2]
        if not nx or len(values) % (nx * ny):
            raise source.error(
                f"has a box, but the grid's shape is unknown or does not fit its {len(values):,} "
                "values; add DIMENS, or give the field's shape"
            )
        cube, ranges = values.reshape(-1, ny, nx).T, []
        for axis, size in enumerate(cube.shape):
            low, high = (box + [None] * 6)[2 * axis : 2 * axis + 2]
            first, last = (
                source.positive_integer(low or "1"),
                source.positive_integer(high or str(size)),
            )
            if not first <= last <= size:
                raise source.error(
                    f"has a box from {first} to {last}, but the grid has {size} cells along "
                    f"{'IJK'[axis]}; correct the box"
                )
            ranges.append(slice(first - 1, last))
        return cube[tuple(ranges)].T


_NOT_UNDERSTOOD = (
    "is not understood, and may change the values; apply it to PERMX, PERMY and PORO, and remove it"
)


def _words(text: str) -> list[str]:
    """A line's words up to a comment, or up to and with the / that ends a record."""
    words = [word for word in _WORD.findall(text) if not word.startswith("--")]
    return words[: words.index("/") + 1] if "/" in words else words


class _Records:
    """The data after a keyword."""

    def __init__(self, path: Path, keyword: str, first: Line, lines: Iterator[Line]) -> None:
        self._path, self._keyword, self._line = path, keyword, first[0]
        self._pending, self.lines = [first], lines

    def error(self, problem: str, what: str = "") -> InputError:
        return InputError(
            f"{self._path}, line {self._line}: {what[:40] or self._keyword} {problem}"
        )

    def rows(self) -> list[Row]:
        """The words of the next record, by line."""
        rows: list[Row] = []
        while line := self._next():
            words = _words(line[1])
            if words[-1:] == ["/"]:
                return [*rows, (line[0], words[:-1])]
            rows.append((line[0], words))
        raise self.error("is not closed by a /; add one, or check whether the file is cut short")

    def items(self) -> list[str | None]:
        """The items of a short record, with repeats such as 2*1 expanded, and None for defaults."""
        items: list[str | None] = []
        for word in (word for _, words in self.rows() for word in words):
            count, star, value = word.rpartition("*")
            items += [value.strip("'\" ") or None] * (
                min(self.positive_integer(count or "1"), 20) if star else 1
            )
        return items

    def numbers(self) -> np.ndarray:
        rows = self.rows()
        split = [(n, [word.rpartition("*") for word in words]) for n, words in rows]
        parts = [part for _, each in split for part in each]
        counts = [self.positive_integer(count) if star else 1 for count, star, _ in parts]
        if sum(counts) > MAX_VALUES:
            raise self.error(
                f"has {sum(counts):,} values, past the limit of {MAX_VALUES:,}; export fewer layers"
            )
        if not all(value for _, _, value in parts):
            raise self.error(
                "leaves values at a default, as in 3*, but has no default; give them all"
            )
        values = parse_numbers([(n, [part[2] for part in each]) for n, each in split], self._path)
        return np.repeat(values, counts)

    def number(self, text: str) -> float:
        if not is_number(text):
            raise self.error(f"needs a number, not '{text[:40]}'; correct the record")
        return float(parse_numbers([(self._line, [text])], self._path)[0])

    def positive_integer(self, text: str | None) -> int:
        if not (text and re.fullmatch(r"[0-9]{1,12}", text) and int(text)):
            raise self.error(
                f"needs a whole number above 0, not '{(text or '')[:40]}'; correct the record"
            )
        return int(text)

    def file_name(self) -> str:
        """The path after INCLUDE, which may hold a /, with or without quotation marks."""
        while line := self._next():
            if found := re.match(r"""\s*(?:'([^']+)'|"([^"]+)"|((?!--)\S*[^\s/]))""", line[1]):
                return next(filter(None, found.groups())).replace("\\", "/")
        raise self.error("names no file; give a path after it")

    def _next(self) -> Line | None:
        return self._pending.pop() if self._pending else next(self.lines, None)
