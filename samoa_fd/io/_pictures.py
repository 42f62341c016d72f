"""PNG pictures of a field beside its grid, and of probe series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.forest._forest import Forest

_MAX_OUTLINED_CELLS = 200_000  # more outlines than this only blacken the picture
_MAX_SEPARATE_PLOTS = 8


@dataclass(frozen=True, eq=False)
class Picture:
    """One value for each cell. Where it is NaN, the ground's height shows instead."""

    label: str
    values: np.ndarray
    ground: np.ndarray | None = None


def draw_field(path: Path, time: float, forest: Forest, picture: Picture) -> None:
    """The field, and the grid coloured by level."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    x0, x1, y0, y1 = forest.roots.box
    aspect = (y1 - y0) / (x1 - x0)
    stacked = aspect < 0.5
    size = (12, max(4.5, 20 * aspect + 2)) if stacked else (14, min(10, 5.4 * aspect + 1))
    figure = Figure(figsize=size, layout="constrained")
    field, grid = figure.subplots(*((2, 1) if stacked else (1, 2)))
    cells = Triangulation(forest.points[:, 0], forest.points[:, 1], forest.cell_vertices)

    def paint(axes: Any, values: np.ndarray, colours: Any, **style: Any) -> Any:
        masked = np.ma.masked_invalid(values)
        return axes.tripcolor(cells, facecolors=masked, cmap=colours, antialiased=False, **style)

    def paler(name: str, start: float, end: float) -> ListedColormap:
        return ListedColormap(colormaps[name](np.linspace(start, end, 128)))

    hidden = np.isnan(picture.values)
    if picture.ground is not None and hidden.any():
        paint(field, np.where(hidden, picture.ground, np.nan), paler("copper_r", 0.1, 0.7))
    if not hidden.all():
        water = paint(field, picture.values, paler("Blues_r", 0.0, 0.92))
        figure.colorbar(water, label=picture.label, shrink=0.85)
    levels = paint(grid, forest.level.astype(float), paler("YlOrRd", 0.0, 0.6))
    figure.colorbar(levels, label="level", ticks=MaxNLocator(integer=True), shrink=0.85)
    if forest.num_cells <= _MAX_OUTLINED_CELLS:
        grid.triplot(cells, color="black", linewidth=min(0.5, 25 / np.sqrt(forest.num_cells)))
    for axes, title in ((field, f"t = {time:.6g} s"), (grid, f"{forest.num_cells:,} cells")):
        axes.set(title=title, xlabel="x (m)", ylabel="y (m)", xlim=(x0, x1), ylim=(y0, y1))
        axes.set_aspect("equal" if 0.05 <= aspect <= 20 else "auto")
    figure.savefig(path, dpi=130)


def draw_series(path: Path, label: str, names: Sequence[str], rows: np.ndarray) -> None:
    """Each probe over time. `rows` holds the time, then a column for each name."""
    from matplotlib.figure import Figure

    plots = len(names) if len(names) <= _MAX_SEPARATE_PLOTS else 1
    figure = Figure(figsize=(9, max(4, 1 + 1.7 * plots)), layout="constrained")
    panels = figure.subplots(plots, sharex=True, sharey=True, squeeze=False)[:, 0]
    for index, name in enumerate(names):
        axes = panels[index % plots]
        axes.plot(rows[:, 0], rows[:, index + 1], linewidth=1.2)
        title = name if plots == len(names) else f"{len(names)} probes"
        axes.set_title(title, loc="left", parse_math=False)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("time (s)")
    figure.supylabel(label, fontsize="medium")
    figure.savefig(path, dpi=110)
