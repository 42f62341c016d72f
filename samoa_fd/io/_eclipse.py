"""Cell properties from the keyword files of Eclipse and OPM Flow."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.io._text import Line, Row, is_number, parse_numbers, read_lines

MAX_VALUES = 2**25  # of one keyword
MAX_INCLUDES, MAX_NESTING = 1000, 10

PROPERTIES = ("PERMX", "PERMY", "PERMZ", "PORO", "DX", "DY", "DZ")

_WORD = re.compile(r"--.*|'[^']*'|\"[^\"]*\"|/|(?:(?!--)[^\s/])+")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_-]{1,7}")
_UNITS = {"METRIC": 1.0, "FIELD": 0.3048, "LAB": 0.01, "PVT-M": 1.0}  # m for a length
_WITHOUT_DATA = "ECHO NOECHO INIT NEWTRAN OLDTRAN NOGGF NONNC SKIPREST"
# Each has one record, and changes neither permeability nor pore volume.
_HARMLESS = (
    "COORD ZCORN TOPS DEPTH DXV DYV DZV MAPAXES MAPUNITS GRIDUNIT GRIDFILE GDORIENT MESSAGES "
    "RPTGRID RPTGRIDL SATNUM PVTNUM FIPNUM EQLNUM FLUXNUM SWAT SWATINIT PRESSURE"
)
_NEUTRAL_AT_ONE = "ACTNUM NTG MULTPV MULTX MULTY MULTZ MULTX- MULTY- MULTZ-"
_LATER_SECTIONS = ("PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END")
_OPERATIONS = {"ADD": np.add, "MULTIPLY": np.multiply}


def is_eclipse(lines: Sequence[Line]) -> bool:
    """Whether a line starts with one of their keywords, and there is a / or a -- comment."""
    known = {
        *PROPERTIES,
        *_HARMLESS.split(),
        *["RUNSPEC", "INCLUDE", "SPECGRID", "DIMENS", "EQUALS"],
    }
    has_keyword = any(text.split(maxsplit=1)[0].upper() in known for _, text in lines)
    return has_keyword and any(_words(text)[-1:] == ["/"] or text[:2] == "--" for _, text in lines)


class Deck:
    """The `arrays` of a file, flat with I fastest, and any `shape` and `length_unit`.

    `plane` is (nx, ny), for a file that has boxes but no dimensions.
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
                self._take(keyword, source, paths)
            elif not self._in_runspec:
                raise source.error("is no keyword; end each keyword's values with one /", words[0])

    def _take(self, keyword: str, source: _Records, paths: tuple[Path, ...]) -> None:
        if keyword in ("RUNSPEC", "GRID", "EDIT"):
            self._in_runspec = keyword == "RUNSPEC"
        elif keyword in _LATER_SECTIONS:
            self._has_ended = True
        elif keyword in _UNITS:
            self.length_unit = _UNITS[keyword]
        elif keyword == "TITLE":
            next(source.lines, None)
        elif keyword in ("DIMENS", "SPECGRID"):
            self.shape = tuple(source.whole(each) for each in (source.items() + [None] * 3)[:3])
            if math.prod(self.shape) > MAX_VALUES:
                raise source.error(f"has more cells than the limit of {MAX_VALUES:,}")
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
        elif keyword in _HARMLESS.split():
            source.rows()
        elif keyword not in _NEUTRAL_AT_ONE.split() or (source.numbers() != 1).any():
            raise source.error(_NOT_UNDERSTOOD)

    def _include(self, source: _Records, paths: tuple[Path, ...]) -> None:
        self._includes += 1
        if len(paths) > MAX_NESTING or self._includes > MAX_INCLUDES:
            raise source.error(
                f"passes the limit of {MAX_INCLUDES} files, {MAX_NESTING} deep; "
                "does one include itself?"
            )
        # Eclipse counts from the deck's folder, and OPM Flow then tries the including file's.
        name = source.file_name()
        places = [each.parent / name for each in (paths[0], paths[-1])]
        path = next((each for each in places if each.exists()), places[0])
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
            if target in _HARMLESS.split():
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
                raise source.error(f"uses {first}, which has no values yet")
            values = self._part(self.arrays[first], box, source).flatten()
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
        part = self._part(self.arrays[name], box, source)
        if not part.size:
            raise source.error("needs the grid's size; add DIMENS, or give the field's shape")
        if np.ndim(values) and np.size(values) != part.size:
            raise source.error(f"has {np.size(values):,} values for a box of {part.size:,} cells")
        part[...] = np.reshape(values, part.shape) if np.ndim(values) else values

    def _part(self, values: np.ndarray, box: list[str | None], source: _Records) -> np.ndarray:
        """A view of the cells I1 to I2, J1 to J2 and K1 to K2."""
        if not any(box):
            return values
        nx, ny = (self.shape or self._plane or (0, 0))[:2]
        if not nx or len(values) % (nx * ny):
            raise source.error(
                "has a box, which needs DIMENS or a field shape that fits the values"
            )
        cube, ranges = values.reshape(-1, ny, nx).T, []
        for axis, size in enumerate(cube.shape):
            low, high = (box + [None] * 6)[2 * axis : 2 * axis + 2]
            first, last = source.whole(low or "1"), source.whole(high or str(size))
            if not first <= last <= size:
                raise source.error(
                    f"has a box from {first} to {last}, but the grid has {size} cells"
                )
            ranges.append(slice(first - 1, last))
        return cube[tuple(ranges)].T


_NOT_UNDERSTOOD = (
    "is not understood, and may change the values; apply it to PERMX, PERMY and PORO, and remove it"
)


def _words(text: str) -> list[str]:
    """Up to a comment, or to the / that ends a record, after which all is comment."""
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
        raise self.error("is not closed by a /; is the file cut short?")

    def items(self) -> list[str | None]:
        """Those of a short record. None is one that is left at its default."""
        items: list[str | None] = []
        for word in (word for _, words in self.rows() for word in words):
            count, star, value = word.rpartition("*")
            items += [value.strip("'\" ") or None] * (
                min(self.whole(count or "1"), 20) if star else 1
            )
        return items

    def numbers(self) -> np.ndarray:
        rows = self.rows()
        split = [(n, [word.rpartition("*") for word in words]) for n, words in rows]
        parts = [part for _, each in split for part in each]
        counts = [self.whole(count) if star else 1 for count, star, _ in parts]
        if sum(counts) > MAX_VALUES:
            raise self.error(f"has more values than the limit of {MAX_VALUES:,}")
        if not all(value for _, _, value in parts):
            raise self.error("leaves values at a default, as in 3*, but has none; give them all")
        values = parse_numbers([(n, [part[2] for part in each]) for n, each in split], self._path)
        return np.repeat(values, counts)

    def number(self, text: str) -> float:
        if not is_number(text):
            raise self.error(f"needs a number, not '{text[:40]}'")
        return float(parse_numbers([(self._line, [text])], self._path)[0])

    def whole(self, text: str | None) -> int:
        if not (text and re.fullmatch(r"[0-9]{1,12}", text) and int(text)):
            raise self.error(f"needs a whole number above 0, not '{(text or '')[:40]}'")
        return int(text)

    def file_name(self) -> str:
        """It may hold a /, with or without quotation marks."""
        while line := self._next():
            if found := re.match(r"""\s*(?:'([^']+)'|"([^"]+)"|((?!--)\S*[^\s/]))""", line[1]):
                return next(filter(None, found.groups())).replace("\\", "/")
        raise self.error("names no file")

    def _next(self) -> Line | None:
        return self._pending.pop() if self._pending else next(self.lines, None)
