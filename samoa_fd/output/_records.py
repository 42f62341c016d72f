"""A plugin's own table over time, as a CSV file and as a picture."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from samoa_fd.output._series import escape_formula
from samoa_fd.tables._text import write_atomically


@dataclass(frozen=True, eq=False)
class Record:
    """A table that a run writes as `NAME.csv` and plots as `NAME.png`; see `Simulation.records`.

    Parameters
    ----------
    columns : sequence of str
        The names of the columns. The first, usually the time, is the plots' horizontal axis.
    rows : sequence of sequence of float
        The rows, each with a value for each column.
    panels : mapping of str to sequence of str
        For each plot, the label of its vertical axis and the names of the columns that it draws.
    logarithmic : bool, default False
        Whether the vertical axes are logarithmic, in the plots that have a value above 0.
    derived : mapping of str to sequence of float, default {}
        Further columns by name, which `panels` may draw but the CSV file leaves out.

    Examples
    --------
    >>> record = Record(["time", "energy"], [[0, 1.0], [1, 0.9]], {"energy (J)": ["energy"]})
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[float]]
    panels: Mapping[str, Sequence[str]]
    logarithmic: bool = False
    derived: Mapping[str, Sequence[float]] = field(default_factory=dict)


def write_record(path: Path, record: Record) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [map(escape_formula, record.columns), *record.rows]
    )
    write_atomically(path, text.getvalue().removesuffix("\n"))


def draw_record(path: Path, record: Record) -> None:
    from matplotlib.figure import Figure

    table = np.array(record.rows, float).reshape(-1, len(record.columns))
    columns = dict(zip(record.columns, table.T, strict=True))
    columns |= {name: np.array(values) for name, values in record.derived.items()}
    figure = Figure(figsize=(9, 1 + 2.2 * len(record.panels)), layout="constrained")
    panels = figure.subplots(len(record.panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, names) in zip(panels, record.panels.items(), strict=True):
        for name in names:
            axes.plot(table[:, 0], columns[name], linewidth=1.2, label=name.replace("_", " "))
        if record.logarithmic and any((columns[name] > 0).any() for name in names):
            axes.set_yscale("log", nonpositive="mask")
        if len(names) > 1:
            for text in axes.legend(fontsize="small").get_texts():
                text.set_parse_math(False)
        axes.set_ylabel(label, parse_math=False)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(record.columns[0], parse_math=False)
    figure.savefig(path, dpi=110)
