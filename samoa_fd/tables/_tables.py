"""Tables with any usual delimiter, an optional header, and titles or comments around them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.tables._cells import (
    filled_width,
    find_delimiter,
    split_around_numbers,
    split_at_wide_gaps,
    split_cells,
)
from samoa_fd.tables._headers import find_header, is_comment, is_surely_header, is_value, labels_in
from samoa_fd.tables._labels import SI_UNITS, Label, match_labels
from samoa_fd.tables._text import Line, Row, is_number, parse_numbers

_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_RULE = re.compile(r"[\s|+:,;]*[-=_]{3}[-=_\s|+:,;]*")
_TOTALS = ("total", "totals", "total:", "sum", "grand total")
_MAX_TITLES = 200  # lines with numbers that may stand above a header


@dataclass(frozen=True)
class Table:
    """Rows of equal length, still as text."""

    path: Path
    header: list[str]  # empty if there is none
    rows: list[Row]
    empty_columns: Sequence[str] = ()  # the labels of columns that had no values, and were dropped

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    @property
    def has_decimal_commas(self) -> bool:
        """Whether a longitude or latitude has a comma, which cannot separate thousands there."""
        angles = [index for index, label in enumerate(self.header) if Label(label).is_geographic]
        return any("," in cells[index] for index in angles for _, cells in self.rows)

    def columns(self, wanted: Mapping[str, Sequence[str]], degrees: bool = False) -> list[int]:
        """The index of each column in `wanted`, which maps its name to its synonyms.

        Columns that the header does not name take the indices left over, in order. Units must be
        SI, or degrees for longitudes and latitudes; `degrees` allows those for any column.
        """
        found = match_labels(self.header, wanted, whole=False)
        named = {name: indices[0] for name, indices in found.items() if len(indices) == 1}
        for name in match_labels(self.empty_columns, wanted, whole=True).keys() - named.keys():
            raise InputError(f"{self.path}: the column {name} is empty; fill it in")
        free = sorted({*range(self.width)} - {*named.values()})
        if len(named) < len(wanted) and len(free) != len(wanted) - len(named):
            raise InputError(
                f"{self.path} has {self.width} column(s), and needs {', '.join(wanted)}; "
                "keep just those, or name them so in a header"
            )
        indices = [named[name] if name in named else free.pop(0) for name in wanted]
        for index in indices if self.header else ():
            label = Label(self.header[index])
            allowed = (*SI_UNITS, "degrees") if degrees or label.is_geographic else SI_UNITS
            if label.unit not in allowed:
                expected = "degrees east and north" if label.is_geographic else "metres or seconds"
                raise self.unit_error(index, label.unit, expected)
        return indices

    def named(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The indices of those wanted columns that the header names in full, in whatever unit."""
        found = match_labels(self.header, wanted, whole=True)
        for name, (first, *others) in found.items():
            if others:
                raise InputError(
                    f"{self.path}: both '{self.header[first]}' and '{self.header[others[0]]}' "
                    f"could be the column {name}; remove or rename one"
                )
        return {name: indices[0] for name, indices in found.items()}

    def unit_error(self, index: int, unit: str, wanted: str) -> InputError:
        return InputError(
            f"{self.path}: the column '{self.header[index]}' is in {unit}; convert it to {wanted}"
        )

    def numbers(self, indices: Sequence[int], finite: int) -> np.ndarray:
        """Those columns as an array (columns, rows), of which the first `finite` allow no NaN."""
        rows = [(number, [cells[index] for index in indices]) for number, cells in self.rows]
        values = parse_numbers(rows, self.path, self.has_decimal_commas).reshape(len(rows), -1)
        if (bad := np.flatnonzero(~np.isfinite(values[:, :finite]).all(axis=1))).size:
            raise InputError(
                f"{self.path}, line {rows[bad[0]][0]}: a value is NaN or infinite; "
                "give a finite number, or remove the row"
            )
        return values.T


def parse_table(lines: Sequence[Line], path: Path) -> Table:
    """The table in a file's lines. Its rows hold at least two numbers each."""
    stated = _EXCEL_DELIMITER.fullmatch(lines[0][1]) if lines else None
    lines = [line for line in lines[bool(stated) :] if not _is_blank(line[1])]
    content = [line for line in lines if not is_comment(line[1])]
    if stated and stated[1] in ",;|\t":
        delimiter: str | None = stated[1]
    else:
        delimiter = find_delimiter([text for _, text in content])
    rows = _split(content, delimiter, path)
    first = _first_data_row(rows, path)
    content, rows = content[first:], rows[first:]
    above = [line for line in lines[: len(lines) - len(content)] if line[0] < rows[0][0]]

    for number, text in content:
        if text.count('"') % 2:
            raise InputError(
                f"{path}, line {number}: a quotation mark is not closed on its line; close it, and "
                "keep each cell on one line"
            )
    if any(cell.lower() in _TOTALS for cell in rows[-1][1][:1]) and len(rows) > 1:
        raise InputError(f"{path}, line {rows[-1][0]} seems to be a row of totals; remove it")
    rows = _with_equal_widths(_regrouped(rows, content, above, delimiter), path)
    header = find_header(above, delimiter, rows[0][1], path)
    used = [k for k in range(len(rows[0][1])) if any(cells[k] for _, cells in rows)]
    if len(used) < len(rows[0][1]):
        rows = [(number, [cells[index] for index in used]) for number, cells in rows]
    empty_columns = [header[index] for index in sorted({*range(len(header))} - {*used})]
    return Table(path, [header[index] for index in used] if header else [], rows, empty_columns)


def _is_blank(text: str) -> bool:
    """Whether a line is empty, holds only delimiters, or is a rule such as -----."""
    return not text.strip(',;\t|" ') or (not text[-1].isdigit() and bool(_RULE.fullmatch(text)))


def _split(lines: Sequence[Line], delimiter: str | None, path: Path) -> list[Row]:
    rows: list[Row] = []
    try:
        for number, text in lines:
            rows.append((number, split_cells(text, delimiter)))
    except InputError as error:
        raise InputError(f"{path}, line {lines[len(rows)][0]}: {error}") from None
    return rows


def _first_data_row(rows: Sequence[Row], path: Path) -> int:
    """The index of the first row below any titles, header and units."""

    def numbers(index: int) -> list[bool]:
        return [is_number(cell) for cell in rows[index][1] if cell]

    # Whatever stands above a sure header is a title, unless it has the form of the last row.
    below_header, last = 0, numbers(-1) if rows else []
    for index, (_, cells) in enumerate(rows[:_MAX_TITLES]):
        if sum(found := numbers(index)) >= 2 and (found == last or all(found)):
            break
        if is_surely_header(cells):
            below_header = index + 1
    # Two usual words, such as "Surface elevation", may still be a title, with more below them.
    if below_header and len(rows[below_header - 1][1]) > 2:
        for first in range(below_header, len(rows)):
            if any(map(is_value, rows[first][1])):
                return first
    for first in range(below_header, len(rows)):
        found = numbers(first)
        is_title = not all(found) and len(rows[first][1]) != len(rows[-1][1])
        has_long_name = found[-2:] == last[-2:] == [True, True] and not last[0]
        if sum(found) >= 2 and (has_long_name or not is_title or 2 * sum(found) > len(found)):
            break
    else:
        raise InputError(
            f"{path} holds no rows with two or more numbers; give a table with commas, "
            "semicolons, tabs or spaces between its columns"
        )
    # A damaged row must not pass for a header and be skipped.
    while (
        first
        and len(rows[first - 1][1]) == len(rows[first][1])
        and any(map(is_value, rows[first - 1][1]))
    ):
        first -= 1
    return first


def _regrouped(
    rows: list[Row], lines: Sequence[Line], above: Sequence[Line], delimiter: str | None
) -> list[Row]:
    """Joins wrapped rows, and the words of names, where that gives all rows the header's width."""
    headers = (labels_in(text, delimiter) for _, text in reversed(above[-3:]))
    header = next(filter(is_surely_header, headers), [])
    widths = {len(cells) for _, cells in rows}
    if max(widths) < filled_width(header) + (delimiter is not None):
        return _unwrapped(rows, filled_width(header)) or rows
    if delimiter is None and (len(widths) > 1 or (header and widths != {len(header)})):
        for split in (split_at_wide_gaps, split_around_numbers):
            joined = [(number, split(text)) for number, text in lines]
            has_equal_widths = {len(cells) for _, cells in joined} in ({len(header)}, {min(widths)})
            if has_equal_widths and all(sum(map(is_number, cells)) >= 2 for _, cells in joined):
                return joined
    return rows


def _unwrapped(rows: Sequence[Row], width: int) -> list[Row]:
    """Joins wrapped lines into rows of `width` cells; empty unless every row is wrapped."""
    joined: list[Row] = []
    for number, cells in rows:
        if (filled := filled_width(cells)) >= width or not all(cells[:filled]):
            return []
        if not joined or len(joined[-1][1]) >= width:
            joined.append((number, []))
        joined[-1][1].extend(cells[:filled])
    is_whole = all(len(cells) == width for _, cells in joined)
    # Lines of one length may as well be whole rows that lack the last columns.
    patterns = {tuple(map(is_number, cells[: filled_width(cells)])) for _, cells in rows}
    return joined if is_whole and len(patterns) > 1 else []


def _with_equal_widths(rows: list[Row], path: Path) -> list[Row]:
    """The rows cut to one width. They may differ only by trailing delimiters."""
    if len({len(cells) for _, cells in rows}) == 1:
        return rows
    width = max(filled_width(cells) for _, cells in rows)
    if all(len(cells) >= width for _, cells in rows):
        return [(number, cells[:width]) for number, cells in rows]
    number, cells = next(row for row in rows if len(row[1]) != len(rows[0][1]))
    raise InputError(
        f"{path}, line {number} has {len(cells)} value(s), and line {rows[0][0]} has "
        f"{len(rows[0][1])}; give every row the same columns, on one line, and put quotation "
        "marks around names that hold a delimiter"
    )
