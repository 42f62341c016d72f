"""The names in a table of places, which become the columns of a series."""

from __future__ import annotations

from samoa_fd._errors import InputError
from samoa_fd.tables._tables import Table
from samoa_fd.tables._text import clean_name, naming_line


def series_names(table: Table, column: int, kind: str) -> list[str]:
    """The distinct names in a column. `kind` is what a row stands for, such as "probe"."""
    names: list[str] = []
    used = {"time"}
    for number, cells in table.rows:
        with naming_line(table.path, number):
            if not (text := clean_name(cells[column])) or text in used:
                problem = f"the name '{text}' is used twice" if text else f"the {kind} has no name"
                if text == "time":
                    problem += f", since the first column of {kind}s.csv has it"
                raise InputError(f"{problem}; give each {kind} a name of its own")
        names.append(text)
        used.add(text)
    return names
