"""Values over time that a run records as it goes, and the files that hold them."""

from __future__ import annotations

import contextlib
import csv
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd.tables._text import write_atomically


@dataclass(frozen=True, eq=False)
class Series:
    """Values that a run writes as `NAME.csv`, in the rows of `probes.csv`; see `Simulation.series`.

    The run keeps the rows through restarts, and plots them as `NAME.png`.

    Parameters
    ----------
    label : str
        The quantity with its unit, for the plot's vertical axis.
    places : mapping of str to sequence of float
        For each column after `time`, its name and the coordinates of what it measures. A restart
        continues the series only if they are the same.
    read : callable
        ``read()`` returns the present value of each column. All ranks call it together.

    Examples
    --------
    >>> series = Series("volume (m³)", {"whole domain": ()}, lambda: [simulation.mass()])
    """

    label: str
    places: Mapping[str, Sequence[float]]
    read: Callable[[], Sequence[float] | np.ndarray]


class SeriesFile:
    """A CSV file that grows by a row at a time, so that a run that dies keeps its rows."""

    def __init__(self, path: Path, names: Sequence[str], rows: Sequence[Sequence[float]]) -> None:
        """Replaces the file by one with these rows: the time, then a value for each name."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [["time", *map(escape_formula, names)], *rows]
        )
        write_atomically(path, text.getvalue().removesuffix("\n"))
        self._file = path.open("a", encoding="utf-8", newline="", buffering=1)
        self._writer = csv.writer(self._file, lineterminator="\n")

    def append(self, row: Sequence[float]) -> None:
        self._writer.writerow(row)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # `append` has already raised any write error
            self._file.close()


def escape_formula(name: str) -> str:
    """Keeps a spreadsheet from running a name as a formula."""
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name
