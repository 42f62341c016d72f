"""Tables with any usual delimiter, an optional header, and titles or comments around them."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.io._text import Line, Row, is_number, parse_numbers

_OTHER_UNITS = re.compile(
    r"[(\[_/]\s*(mm|cm|km|ft|feet|ms|min|minutes|h|hr|hrs|hours|days|deg|degrees)\s*[)\]]?$",
    re.IGNORECASE,
)
# Not a spreadsheet's error such as #N/A or #DIV/0!, nor a row whose name is #1.
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t]))")
_QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Table:
    """Rows of equal length, still as text."""

    path: Path
    header: list[str]  # empty if there is none
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def columns(self, wanted: Mapping[str, Sequence[str]]) -> list[int]:
        """The place of each wanted column, which the header may also call by the other names.

        Columns that the header does not name take the places left over, in order.
        """
        labels = [re.split(r"[^a-z]+", label.lower().lstrip("#% "))[0] for label in self.header]
        named = []
        for name, others in wanted.items():
            places = [place for place, label in enumerate(labels) if label in (name, *others)]
            exact = [place for place in places if labels[place] == name]
            named.append((exact or places) if len(exact or places) == 1 else [])
        free = [place for place in range(self.width) if [place] not in named]
        if not all(named) and len(free) != named.count([]):
            raise InputError(
                f"{self.path} has {self.width} column(s), and needs {', '.join(wanted)}; "
                "keep just those, or name them so in a header"
            )
        places = [found[0] if found else free.pop(0) for found in named]
        for label in (self.header[place] for place in places if self.header):
            if unit := _OTHER_UNITS.search(label):
                raise InputError(
                    f"{self.path}: the column '{label}' is in {unit[1]}; "
                    "convert it to metres or seconds"
                )
        return places

    def numbers(self, places: Sequence[int], finite: int) -> np.ndarray:
        """Those columns as an array (columns, rows), of which the first `finite` allow no NaN."""
        rows = [(number, [cells[place] for place in places]) for number, cells in self.rows]
        values = parse_numbers(rows, self.path).reshape(len(rows), -1)
        if (bad := np.flatnonzero(~np.isfinite(values[:, :finite]).all(axis=1))).size:
            raise InputError(
                f"{self.path}, line {rows[bad[0]][0]}: a value is NaN or infinite; "
                "mend or remove the row"
            )
        return values.T


def parse_table(lines: Sequence[Line], path: Path) -> Table:
    """The table in a file's lines. Its rows hold at least two numbers each."""
    lines = [line for line in lines if line[1].strip(',;\t|" ')]
    delimiter = _delimiter([text for _, text in lines if not _is_comment(text)])
    rows = [(number, _split(text, delimiter, path, number)) for number, text in lines]
    comments = {number for number, text in lines if _is_comment(text)}
    unclosed = {number for number, text in lines if text.count('"') % 2}
    body = [row for row in rows if row[0] not in comments]
    first = _first_data_row(body, path)
    above = [cells for number, cells in rows if number < body[first][0]]
    body = body[first:]

    width = len(body[0][1])
    for number, cells in body:
        if number in unclosed:
            raise InputError(f"{path}, line {number}: a quotation mark is not closed on its line")
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number} has {len(cells)} value(s), and line {body[0][0]} has "
                f"{width}; give every row the same columns"
            )
    header = _header([_labels(cells, delimiter) for cells in above], width)
    used = [place for place in range(width) if any(cells[place] for _, cells in body)]
    if len(used) < width:
        body = [(number, [cells[place] for place in used]) for number, cells in body]
    return Table(path, [header[place] for place in used] if header else [], body)


def _is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def _delimiter(texts: Sequence[str]) -> str | None:
    """The delimiter of the row in the middle of those that hold digits; None for white space."""
    with_digits = [text for text in texts[-101:] if len(re.findall(r"\d+", text)) > 1] or [""]
    sample = _QUOTED.sub("0", with_digits[len(with_digits) // 2])
    for delimiter in ";|":
        if delimiter in sample:
            return delimiter
    words = sample.split()
    if "," in sample and (sum(map(is_number, words)) < 2 or any(w.endswith(",") for w in words)):
        return ","
    # Tabs delimit only where a cell holds a space; otherwise they may just align the columns.
    spaced = (
        " " in cell.strip() and not any(map(is_number, cell.split()[:1]))
        for text in with_digits
        if "\t" in text
        for cell in text.split("\t")
    )
    return "\t" if "\t" in sample and any(spaced) else None


def _split(text: str, delimiter: str | None, path: Path, number: int) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter is None else [c.strip() for c in text.split(delimiter)]
    if delimiter is None:
        text = text.replace("\t", " ").strip()
    try:
        (cells,) = csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}; mend or remove the row") from None
    return [cell.strip() for cell in cells]


def _first_data_row(rows: Sequence[Row], path: Path) -> int:
    def numbers(index: int) -> list[bool]:
        return [is_number(cell) for cell in rows[index][1] if cell]

    for first in range(len(rows)):
        found = numbers(first)
        is_title = not all(found) and len(rows[first][1]) != len(rows[-1][1])
        if sum(found) >= 2 and not (is_title and 2 * sum(found) <= len(found)):
            break
    else:
        raise InputError(f"{path} holds no rows with two or more numbers")
    # A damaged row must not pass for a header and be skipped.
    while first and len(rows[first - 1][1]) == len(rows[first][1]) and any(numbers(first - 1)):
        first -= 1
    return first


def _labels(cells: list[str], delimiter: str | None) -> list[str]:
    """A header line's cells, less a comment sign, and with units kept beside their names."""
    if delimiter is not None:
        return cells
    labels: list[str] = []
    for word in cells:
        if labels and word.startswith(("(", "[")):
            labels[-1] += word
        elif word not in ("#", "%", "//"):
            labels.append(word)
    return labels


def _header(above: Sequence[list[str]], width: int) -> list[str]:
    """The last line above the data that has a label for each column, with any line of units."""
    fitting = [cells for cells in above if len(cells) >= width and not any(cells[width:])]
    if not fitting:
        return []
    units = [cell.strip("()[]").lower() for cell in fitting[-1]]
    if len(fitting) > 1 and all(
        unit in ("", "-", "m", "s") or _OTHER_UNITS.search(f"({unit})") for unit in units
    ):
        return [f"{name}({unit})" for name, unit in zip(fitting[-2], units, strict=False)]
    return fitting[-1]
