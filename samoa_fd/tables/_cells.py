"""Splits the lines of a table into cells, whatever the delimiter."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from samoa_fd._errors import InputError
from samoa_fd.tables._text import GROUPED_NUMBER, is_number

_QUOTED = re.compile(r'"[^"]*"')
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 101, 2000


def find_delimiter(texts: Sequence[str]) -> str | None:
    """The delimiter that most of the last lines with numbers use; None stands for white space."""
    last = [_QUOTED.sub("0", text[:_SAMPLED_CHARACTERS]) for text in texts[-_SAMPLED_LINES:]]
    samples = [text for text in last if len(re.findall(r"\d+", text)) > 1] or [""]
    # Titles stand at the top, so the lower half votes, and the lowest line breaks a tie.
    votes = Counter(map(_delimiter_of, reversed(samples[len(samples) // 2 :])))
    ((delimiter, _),) = votes.most_common(1)
    return "\t" if delimiter is None and _tabs_delimit(last) else delimiter


def _delimiter_of(text: str) -> str | None:
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    words = text.split()
    is_spaced = sum(map(is_number, words)) >= 2 and not any(word.endswith(",") for word in words)
    is_tabbed = sum(is_number(cell.strip()) for cell in text.split("\t")) >= 2
    return "," if "," in text and not (is_spaced or is_tabbed) else None


def _tabs_delimit(texts: Sequence[str]) -> bool:
    """Whether each tab separates two cells, so that a cell may be empty or hold spaces.

    Otherwise the tabs only align the columns, in any number and mixed with spaces.
    """
    rows = [[cell.strip() for cell in text.split("\t")] for text in texts if "\t" in text]
    if not rows or "\t" not in texts[-1]:
        return False
    spaced = [cell for cells in rows for cell in cells if " " in cell]
    if any(
        sum(map(is_number, cell.split())) > 1 and not GROUPED_NUMBER.fullmatch(cell)
        for cell in spaced
    ):
        return False
    has_equal_widths = len({len(cells) for cells in rows}) == 1
    return has_equal_widths and bool(spaced or any("" in cells[1:-1] for cells in rows[1:]))


def split_cells(text: str, delimiter: str | None) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter is None else [c.strip() for c in text.split(delimiter)]
    if delimiter is None:
        text = text.replace("\t", " ").strip()
    try:
        (cells,) = csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True)
    except csv.Error as error:
        raise InputError(
            f"the row cannot be split into cells ({error}); correct or remove it"
        ) from None
    return [cell.strip() for cell in cells]


def filled_width(cells: Sequence[str]) -> int:
    """The count of cells, less the empty ones that trailing delimiters give."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def split_at_wide_gaps(text: str) -> list[str]:
    """The cells of an aligned row, whose names may hold single spaces."""
    return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", text.strip())]


def split_around_numbers(text: str) -> list[str]:
    """The cells of a row delimited by spaces, with each run of words joined into one name."""
    cells: list[str] = []
    for are_numbers, group in itertools.groupby(split_cells(text, None), is_number):
        words = list(group)
        cells += words if are_numbers else [" ".join(words)]
    return cells
