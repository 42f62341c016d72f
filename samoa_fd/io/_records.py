"""A plugin's own table over time, as a CSV file and as a picture."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from samoa_fd.io._probes import as_text
from samoa_fd.io._text import write_whole


@dataclass(frozen=True, eq=False)
class Record:
    """A table that a run leaves as NAME.csv and NAME.png.

    Each of the `panels` has a label, and draws some columns, or `derived` ones that the file
    leaves out, over the first.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[float]]
    panels: Mapping[str, Sequence[str]]
    logarithmic: bool = False
    derived: Mapping[str, Sequence[float]] = field(default_factory=dict)


def write_record(path: Path, record: Record) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(as_text, record.columns), *record.rows])
    write_whole(path, text.getvalue().removesuffix("\n"))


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
