"""Finds a table's header among the titles, comments and units that stand above its rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from samoa_fd._errors import InputError
from samoa_fd.tables._cells import filled_width, split_cells
from samoa_fd.tables._labels import LONGITUDE, SI_UNITS, Label, unit_in
from samoa_fd.tables._text import Line, is_number, naming_line

# A # starts a comment, but not in a spreadsheet's error such as #N/A, nor in a row's name like #1.
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t]))")
_MISSING = re.compile(r"n/?a|null|none|\?|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_MAX_LINES = 200  # how many lines above the rows are searched for the header
_MAX_LABELS = 1000  # how many labels of a line are looked at


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, or a marker for a missing one, such as N/A."""
    return is_number(cell) or _MISSING.fullmatch(cell) is not None


def labels_in(text: str, delimiter: str | None) -> list[str]:
    """A header line's cells, less a comment sign, and with units kept beside their names."""
    cells = split_cells(text.lstrip(" #%/"), delimiter)
    if delimiter is not None or all(word.startswith(("(", "[", "-")) for word in cells):
        return cells
    labels: list[str] = []
    for word in cells:
        in_brackets = labels and re.search(r"[(\[][^)\]]*$", labels[-1][-100:])
        if labels and (in_brackets or word.startswith(("(", "["))):
            labels[-1] += " " + word
        else:
            labels.append(word)
    return labels


def is_surely_header(labels: Sequence[str]) -> bool:
    """Whether over two thirds of the labels are usual names, and none is a number."""
    filled = [label for label in labels[:_MAX_LABELS] if label]
    usual = sum(Label(label).is_usual for label in filled)
    return usual >= 2 and 3 * usual > 2 * len(filled) and not any(map(is_number, filled))


def find_header(
    above: Sequence[Line], delimiter: str | None, first_row: Sequence[str], path: Path
) -> list[str]:
    """One label for each column, from the lines `above` the rows; empty if there is no header.

    Units in lines below the header are appended to its labels, as in "x(km)".
    """
    above, fitting = above[-_MAX_LINES:], {}
    for index, (number, text) in enumerate(above):
        with naming_line(path, number):
            if labels := _labels_fitting(text, delimiter, first_row):
                fitting[index] = labels
    named = [index for index, labels in fitting.items() if not _are_units(labels)]
    usual = [k for k in named if filled_width(fitting[k]) > 1 and _has_usual_name(fitting[k])]
    sure = [index for index in usual if is_surely_header(fitting[index])]
    # The lowest candidate wins, but a comment cannot replace a line that is surely a header.
    uncommented = [k for k in usual if not is_comment(above[k][1])]
    chosen = (sorted(sure + uncommented) or usual or named or [*fitting] or [len(above) - 1])[-1]
    header = list(fitting.get(chosen, []))
    if header and chosen not in named:
        header = ["column"] * len(header)
    for index, (number, text) in list(enumerate(above))[max(chosen, 0) :]:
        with naming_line(path, number):
            if index not in fitting:
                _refuse_stray_units(text)
                labels = labels_in(text, delimiter)
                if not header and (delimiter or labels[2:]) and is_surely_header(labels):
                    raise InputError(
                        f"the header has {filled_width(labels)} names, and the rows have "
                        f"{len(first_row)} values; give each column one name, and with decimal "
                        "commas put semicolons between the columns"
                    )
            elif index != chosen or chosen not in named:
                header = _with_units(header, fitting[index])
            if sure and index > chosen and not is_comment(text):
                _refuse_damaged_row(labels_in(text, delimiter), len(first_row))
    return header


def _has_usual_name(labels: Sequence[str]) -> bool:
    return any(Label(label).is_usual for label in labels[:_MAX_LABELS])


def _labels_fitting(text: str, delimiter: str | None, row: Sequence[str]) -> list[str]:
    """The line split into one label for each cell of the row; empty if no split gives that."""
    width, labels = len(row), labels_in(text, delimiter)
    if filled_width(labels) <= width <= len(labels):
        return labels[:width]
    for other in _other_splits(text):
        if len(other) == width and _has_usual_name(other):
            return other
    if is_surely_header(labels):
        has_position = any(each.lower() in ("x", *LONGITUDE) for each in labels)
        if has_position and len(labels) == width - 1 and not is_number(row[0]):
            # R leaves the column of row names without a label.
            return ["", *labels]
        if len(labels) > width and (delimiter or not Label(labels[width]).is_usual):
            return labels[:width]
    return []


def _other_splits(text: str) -> Iterator[list[str]]:
    """Other ways to split a header, which may have its own delimiter, or spaces in its labels."""
    text = text.strip(" \t#%/")
    for gap in (r"\t+", ";", ",", r"\s{2,}", r"(?<=[)\]])\s+"):
        yield [label.strip(' "') for label in re.split(gap, text)]
    if is_surely_header(labels := labels_in(text, None)):
        yield labels


def _are_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:_MAX_LABELS] if cell.strip("()[]- ")]
    return bool(filled) and all(unit_in(cell) and _starts_with_unit(cell) for cell in filled)


def _starts_with_unit(cell: str) -> bool:
    """Whether no name comes before the unit: true of "km" and "degrees_east", but not of "x_km"."""
    words = Label(cell).words
    return not words or bool(unit_in(words[0]))


def _with_units(header: Sequence[str], cells: Sequence[str]) -> list[str]:
    are_units, labels = _are_units(cells), []
    for label, cell in zip(header, cells, strict=True):
        is_symbol = cell.lower() in ("h", "d", "in") and not are_units
        has_unit = not is_symbol and (Label(cell).unit or unit_in(cell))
        labels.append(f"{label}({cell.strip('()[]')})" if has_unit else label)
    return labels


def _refuse_stray_units(text: str) -> None:
    """Refuses units other than m, s and degrees in a line that does not match the columns.

    They would otherwise be ignored, and the numbers misread.
    """
    words = text.strip(" \t#%/").split()
    remarks = words if _are_units(words) else re.findall(r"[(\[]([^\d()\[\]]{1,30})[)\]]", text)
    for remark in remarks:
        if (unit := unit_in(remark)) not in (*SI_UNITS, "degrees"):
            raise InputError(
                f"it is unclear which column is in {unit}; give each column one label, such as "
                "time_s, or make this line say metres and seconds"
            )


def _refuse_damaged_row(cells: Sequence[str], width: int) -> None:
    """Below the header, a row that has lost its numbers must not pass for a remark."""
    is_only_name = len(cells) >= width and filled_width(cells) == 1 and width > 2
    if not _are_units(cells) and is_only_name:
        raise InputError("a value is missing; fill it in, or remove the row")
