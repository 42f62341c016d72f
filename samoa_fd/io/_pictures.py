"""PNG pictures of a field beside its grid, and of probe series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.forest._compiler import Library
from samoa_fd.forest._forest import Forest

_library = Library(Path(__file__).with_name("pixels.c"))
_MAX_OUTLINED_CELLS = 200_000  # more outlines than this only blacken the picture
_MAX_SEPARATE_PLOTS = 8
_STACKED = 0.5  # height over width, below which the field stands above the grid


@dataclass(frozen=True, eq=False)
class Picture:
    """One value for each cell, or one for each corner. Where it is NaN, the ground shows."""

    label: str
    values: np.ndarray
    ground: np.ndarray | None = None


def draw_field(path: Path, title: str, forest: Forest, picture: Picture) -> None:
    """The field, and the grid coloured by level. Ranks share pixels, not cells."""
    team, (x0, x1, y0, y1) = forest.team, forest.roots.box
    aspect = (y1 - y0) / (x1 - x0)
    width = 2600 if aspect < _STACKED else round(min(1400, max(300, 2000 / aspect)))
    height = round(min(2000, max(300, width * aspect)))
    points, cell_points = forest.flat
    pixels = (points - [x0, y0]) * [width / (x1 - x0), height / (y1 - y0)] - 0.5
    cells, first = np.full((height, width), -1), int(forest.offsets[team.rank])
    _library.call("paint", forest.num_cells, cell_points, pixels, first, width, height, cells)
    cells = team.max(cells)
    own = (first <= cells) & (cells < first + forest.num_cells)

    def image(values: np.ndarray) -> np.ndarray:
        share = np.zeros(cells.shape)
        found = values[cells[own] - first]
        if found.ndim == 2:
            arms = pixels[cell_points[cells[own] - first]] - np.argwhere(own)[:, None, ::-1]
            a, b = np.roll(arms, 1, axis=1), np.roll(arms, 2, axis=1)
            weights = abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) + 1e-300
            found = (weights * found).sum(axis=1) / weights.sum(axis=1)
        share[own] = found
        return np.where(cells < 0, np.nan, team.merged(share))

    ground = None if picture.ground is None else image(picture.ground)
    whole, levels = Picture(picture.label, image(picture.values), ground), image(forest.level)
    with team.together():
        if team.rank == 0:
            _draw_images(path, title, forest, whole, levels, cells)


def _draw_images(
    path: Path, title: str, forest: Forest, picture: Picture, levels: np.ndarray, cells: np.ndarray
) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    x0, x1, y0, y1 = box = forest.roots.box
    aspect, count = (y1 - y0) / (x1 - x0), int(forest.offsets[-1])
    stacked = aspect < _STACKED
    size = (12, max(4.5, 20 * aspect + 2)) if stacked else (14, min(10, 5.4 * aspect + 1))
    figure = Figure(figsize=size, layout="constrained")
    field, grid = figure.subplots(*((2, 1) if stacked else (1, 2)))

    def paint(axes: Any, values: np.ndarray, name: str, start: float, end: float) -> Any:
        colours = ListedColormap(colormaps[name](np.linspace(start, end, 128)))
        return axes.imshow(values, colours, origin="lower", extent=box, interpolation="nearest")

    hidden = np.isnan(picture.values)
    if picture.ground is not None and (hidden & (cells >= 0)).any():
        paint(field, np.where(hidden, picture.ground, np.nan), "copper_r", 0.1, 0.7)
    if not hidden.all():
        water = paint(field, picture.values, "Blues_r", 0.0, 0.92)
        figure.colorbar(water, label=picture.label, shrink=0.85)
    painted = paint(grid, levels, "YlOrRd", 0.0, 0.6)
    figure.colorbar(painted, label="level", ticks=MaxNLocator(integer=True), shrink=0.85)
    if count <= _MAX_OUTLINED_CELLS:
        lines = np.zeros((*cells.shape, 4), np.uint8)
        borders = (cells != np.roll(cells, 1, axis=0)) | (cells != np.roll(cells, 1, axis=1))
        lines[borders, 3] = 255 * min(1.0, 90 / math.sqrt(count))
        grid.imshow(lines, origin="lower", extent=box, interpolation="hanning")
    for axes, text in ((field, title), (grid, f"{count:,} cells")):
        axes.set(title=text, xlabel="x (m)", ylabel="y (m)", xlim=(x0, x1), ylim=(y0, y1))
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
