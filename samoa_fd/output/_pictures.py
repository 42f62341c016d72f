"""PNG pictures of a field beside its grid, of maps and of probe series."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.parallel._compiler import Library

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_library = Library(Path(__file__).with_name("pixels.c"))
_MAX_OUTLINED_CELLS = 200_000  # more outlines than this only blacken the picture
_MAX_SEPARATE_PLOTS = 8
_STACKED_ASPECT = 0.5  # a domain's height over width, below which the field is above the grid
_DPI, _FRAME_DPI = 130, 80
_MAP_PERCENTILES = (2, 98)  # the values beyond these share the colours at the ends
_LAND_COLOURS, _SEA_COLOUR = ("copper_r", 0.1, 0.7), "#e3e9ee"
_RELIEF_PIXELS = 2**19
_STEEP = 0.6  # heights are exaggerated until the steeper slopes of the relief are this steep
_METRES_PER_DEGREE = 111e3

_Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Picture:
    """A scalar field for a run to draw beside its grid; see `Simulation.picture`.

    Parameters
    ----------
    label : str
        The label of the colour bar, with any unit.
    values : numpy.ndarray, shape (cells,), (cells, 1) or (cells, 3)
        One value for each of this rank's cells in curve order, or one for each corner. Where they
        are NaN, `ground` shows.
    ground : numpy.ndarray, default None
        The ground's elevation in m, in one of the same shapes. With None, those places stay blank.
    limits : tuple of float, default None
        The values at the two ends of the colour scale. With None, the least and greatest drawn.
    colours : str, default None
        The name of a matplotlib colour map. With None, shades of blue.
    in_degrees : bool, default False
        Whether x and y are longitude and latitude, and not in m.
    terrain : callable, default None
        ``terrain(points)`` gives the ground's elevation in m at points (..., 2), on one rank. It is
        drawn as shaded relief, however coarse the cells are. The field lies over it as a depth
        does: hidden below the lower limit, and translucent and finely graded near it. Where
        `ground` is not NaN, that depth counts from it, and is corrected to the terrain. With None
        there is no relief.

    Raises
    ------
    InputError
        If the `limits` are not finite, or the first is above the second.
    """

    label: str
    values: np.ndarray
    ground: np.ndarray | None = None
    limits: tuple[float, float] | None = None
    colours: str | None = None
    in_degrees: bool = False
    terrain: Callable[[np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        if self.limits and not -math.inf < self.limits[0] <= self.limits[1] < math.inf:
            raise InputError(
                f"a picture's limits must be finite, with the lower one first, not {self.limits}"
            )


def draw_field(path: Path, title: str, forest: Forest, picture: Picture) -> None:
    """Writes a PNG of the field beside the grid, which is coloured by level. All ranks call it."""
    images = _rasterised(forest, picture, _DPI)
    with forest.team.together():
        if forest.team.rank == 0:
            _field_figure(title, forest, *images, None).savefig(path, dpi=_DPI)


def render_frame(
    title: str, forest: Forest, picture: Picture, levels: _Limits | None
) -> np.ndarray | None:
    """The figure of `draw_field` at a lower resolution, as RGB bytes on rank 0 and None elsewhere.

    `levels` are the ends of the grid's colour scale, so that all frames can share one.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    images, pixels = _rasterised(forest, picture, _FRAME_DPI), None
    with forest.team.together():
        if forest.team.rank == 0:
            figure = _field_figure(title, forest, *images, levels)
            figure.set_dpi(_FRAME_DPI)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.array(canvas.buffer_rgba())[..., :3]
    return pixels


def _y_scale(box: Sequence[float], in_degrees: bool) -> float:
    """The length of a unit of y over that of a unit of x: 1 / cos(latitude), 10 at most."""
    return 1 / max(math.cos(math.radians((box[2] + box[3]) / 2)), 0.1) if in_degrees else 1.0


def _aspect(box: Sequence[float], in_degrees: bool) -> float:
    """The height of the box over its width, in true lengths."""
    return _y_scale(box, in_degrees) * (box[3] - box[2]) / (box[1] - box[0])


def _rasterised(
    forest: Forest, picture: Picture, dpi: int
) -> tuple[Picture, np.ndarray, np.ndarray]:
    """Images of the picture, of the levels and of the cells' global numbers (-1 outside the grid).

    Each rank rasterises its own cells and the ranks merge their images, so no cells are gathered.
    """
    team, (x0, x1, y0, y1) = forest.team, forest.roots.box
    aspect = _aspect(forest.roots.box, picture.in_degrees)
    full_width = 2600 if aspect < _STACKED_ASPECT else min(1400, max(300, 2000 / aspect))
    full_height = min(2000, max(300, full_width * aspect))
    width, height = round(full_width * dpi / _DPI), round(full_height * dpi / _DPI)
    points, cell_points = forest.flat
    pixels = (points - [x0, y0]) * [width / (x1 - x0), height / (y1 - y0)] - 0.5
    cells, first = np.full((height, width), -1), int(forest.offsets[team.rank])
    _library.call("rasterise", forest.num_cells, cell_points, pixels, first, width, height, cells)
    cells = team.max(cells)
    own = (first <= cells) & (cells < first + forest.num_cells)

    def image(values: np.ndarray) -> np.ndarray:
        own_pixels = np.zeros(cells.shape)
        found = values[cells[own] - first]
        if found.ndim == 2:
            # Interpolates by barycentric weights: the area between the pixel and the opposite edge.
            corners = pixels[cell_points[cells[own] - first]]
            to_corners = corners - np.argwhere(own)[:, None, ::-1]
            a, b = np.roll(to_corners, 1, axis=1), np.roll(to_corners, 2, axis=1)
            weights = abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) + 1e-300
            found = (weights * found).sum(axis=1) / weights.sum(axis=1)
        own_pixels[own] = found
        return np.where(cells < 0, np.nan, team.merged(own_pixels))

    ground = None if picture.ground is None else image(picture.ground)
    whole = replace(picture, values=image(picture.values), ground=ground)
    return whole, image(forest.level), cells


def _field_figure(
    title: str,
    forest: Forest,
    picture: Picture,
    levels: np.ndarray,
    cells: np.ndarray,
    level_limits: _Limits | None,
) -> Figure:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    box, count = forest.roots.box, int(forest.offsets[-1])
    aspect = _aspect(box, picture.in_degrees)
    stacked = aspect < _STACKED_ASPECT
    size = (12, max(4.5, 20 * aspect + 2)) if stacked else (14, min(10, 5.4 * aspect + 1))
    figure = Figure(figsize=size, layout="constrained")
    field, grid = figure.subplots(*((2, 1) if stacked else (1, 2)))

    hidden = np.isnan(picture.values)
    if not picture.terrain and picture.ground is not None and (hidden & (cells >= 0)).any():
        _show_image(field, np.where(hidden, picture.ground, np.nan), box, _LAND_COLOURS)
    if picture.terrain:
        heights = _show_relief(field, picture.terrain, box, picture.in_degrees, cells >= 0)
        figure.colorbar(_show_depth(field, picture, heights, box), label=picture.label, shrink=0.85)
    elif picture.limits or not hidden.all():
        colours = (picture.colours, 0.0, 1.0) if picture.colours else ("Blues_r", 0.0, 0.92)
        field_image = _show_image(field, picture.values, box, colours, picture.limits)
        ends = "both" if picture.limits else "neither"
        figure.colorbar(field_image, label=picture.label, shrink=0.85, extend=ends)
    image = _show_image(grid, levels, box, ("YlOrRd", 0.0, 0.6), level_limits)
    whole_numbers = MaxNLocator(integer=True, min_n_ticks=1)
    figure.colorbar(image, label="level", ticks=whole_numbers, shrink=0.85)
    if count <= _MAX_OUTLINED_CELLS:
        lines = np.zeros((*cells.shape, 4), np.uint8)
        borders = (cells != np.roll(cells, 1, axis=0)) | (cells != np.roll(cells, 1, axis=1))
        lines[borders, 3] = 255 * min(1.0, 90 / math.sqrt(count))
        grid.imshow(lines, origin="lower", extent=box, interpolation="hanning")
    for axes, text in ((field, title), (grid, f"{count:,} cells")):
        _label_axes(axes, text, box, picture.in_degrees)
    return figure


def _show_relief(
    axes: Any,
    terrain: Callable[[np.ndarray], np.ndarray],
    box: Sequence[float],
    in_degrees: bool,
    is_inside: np.ndarray,
) -> np.ndarray:
    """Draws the terrain, lit from the north-west, in the pixels of an image that are inside.

    Returns an image of its heights.
    """
    from matplotlib.colors import LightSource

    step = math.ceil(math.sqrt(is_inside.size / _RELIEF_PIXELS))
    (height, width), is_inside = is_inside.shape, is_inside[::step, ::step]
    (ny, nx), (x0, x1, y0, y1) = is_inside.shape, box
    dx, dy = (x1 - x0) / nx, (y1 - y0) / ny
    x, y = np.meshgrid(x0 + dx * (np.arange(nx) + 0.5), y0 + dy * (np.arange(ny) + 0.5))
    heights = np.where(is_inside, terrain(np.stack([x, y], axis=-1)), np.nan)
    if in_degrees:
        dx, dy = dx * _METRES_PER_DEGREE / _y_scale(box, True), dy * _METRES_PER_DEGREE
    north, east = np.nan_to_num(np.gradient(heights, dy, dx), posinf=0, neginf=0)
    slopes = np.hypot(east, north)
    scale = max(1, _STEEP / np.percentile(slopes[slopes > 0], 90)) if slopes.any() else 1
    normals = np.stack([-scale * east, -scale * north, np.ones_like(east)], axis=-1)
    # LightSource.hillshade would stretch the contrast, and so make noise of a plane's rounding.
    light = normals @ LightSource(315, 45).direction / np.linalg.norm(normals, axis=-1)
    shade = np.where(np.isfinite(heights), light, np.nan)
    axes.imshow(shade, "gray", vmin=-0.7, vmax=1.05, origin="lower", extent=box)
    return heights[np.ix_(np.arange(height) * ny // height, np.arange(width) * nx // width)]


def _show_depth(axes: Any, picture: Picture, heights: np.ndarray, box: Sequence[float]) -> Any:
    """Draws a field over the relief, with colours that go by its square root."""
    from matplotlib.colors import PowerNorm

    low, high = picture.limits or (0.0, np.nanmax(picture.values, initial=0))
    depth = picture.values
    if picture.ground is not None:
        depth = depth + np.nan_to_num(picture.ground - heights)
    shown = np.where(depth > low, depth, np.nan)
    colours = (picture.colours, 0.0, 1.0) if picture.colours else ("YlGnBu", 0.35, 1.0)
    image = _show_image(axes, shown, box, colours)
    image.cmap.colors[:, 3] = np.linspace(0.45, 1, image.cmap.N)
    image.set_norm(PowerNorm(0.5, low, high if high > low else low + 1))
    return image


def _show_image(
    axes: Any,
    values: np.ndarray,
    box: Sequence[float],
    colours: tuple[str, float, float],
    limits: _Limits | None = None,
) -> Any:
    """`colours` holds a colour map's name, and the start and end (0 to 1) of the part to use."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    name, start, end = colours
    if name not in colormaps:
        raise InputError(f"matplotlib has no colour map '{name}'; use one such as viridis")
    # An odd number of colours, so that a diverging map keeps its middle one.
    part = ListedColormap(colormaps[name](np.linspace(start, end, 127)))
    low, high = limits or (None, None)
    # Colouring all pixels before they are resampled would take 100 MB more, for the same picture.
    nearest = {"interpolation": "nearest", "interpolation_stage": "data"}
    return axes.imshow(values, part, vmin=low, vmax=high, origin="lower", extent=box, **nearest)


def _label_axes(axes: Any, title: str, box: Sequence[float], in_degrees: bool) -> None:
    x, y = ("longitude (°)", "latitude (°)") if in_degrees else ("x (m)", "y (m)")
    axes.set(title=title, xlabel=x, ylabel=y, xlim=box[:2], ylim=box[2:])
    is_true_to_scale = 0.05 <= _aspect(box, in_degrees) <= 20
    axes.set_aspect(_y_scale(box, in_degrees) if is_true_to_scale else "auto")


def draw_map(
    path: Path,
    title: str,
    label: str,
    values: np.ndarray,
    box: Sequence[float],
    ground: np.ndarray | None = None,
    in_degrees: bool = False,
    colours: str | None = None,
) -> None:
    """Writes a PNG of pixels `values[i, j]`, with i along x, that fill `box`. One rank calls it.

    Where they are NaN, the elevation `ground` shows as land and sea. Its 0 contour is the coast.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure

    aspect = _aspect(box, in_degrees)
    size = (min(10, max(5, 8 / aspect + 2)), min(9, max(3.5, 8 * aspect + 1)))
    figure = Figure(figsize=size, layout="compressed")
    axes: Any = figure.subplots()
    if ground is not None:
        sea = np.where(ground.T < 0, 0.0, np.nan)
        axes.imshow(sea, ListedColormap([_SEA_COLOUR]), origin="lower", extent=box)
        if (ground >= 0).any():
            _show_image(axes, np.where(ground.T >= 0, ground.T, np.nan), box, ("Greys", 0.25, 0.6))
        if (ground < 0).any() and (ground > 0).any() and min(ground.shape) > 1:
            coast = np.ma.masked_invalid(ground.T)
            axes.contour(coast, [0], colors="black", linewidths=0.6, origin="lower", extent=box)
    if (finite := values[np.isfinite(values)]).size:
        low, high = np.percentile(finite, _MAP_PERCENTILES)
        if low == high:  # as when nearly all is still at rest
            low, high = finite.min(), finite.max()
        image = _show_image(axes, values.T, box, (colours or "viridis", 0.0, 1.0), (low, high))
        beyond = int(finite.min() < low) + 2 * int(finite.max() > high)
        figure.colorbar(image, label=label, extend=("neither", "min", "max", "both")[beyond])
    _label_axes(axes, title, box, in_degrees)
    figure.savefig(path, dpi=_DPI)


def draw_series(path: Path, label: str, names: Sequence[str], rows: np.ndarray) -> None:
    """Writes a PNG of series over time. `rows` has the time, then a column for each name."""
    from matplotlib.figure import Figure

    plots = len(names) if len(names) <= _MAX_SEPARATE_PLOTS else 1
    figure = Figure(figsize=(9, max(4, 1 + 1.7 * plots)), layout="constrained")
    panels = figure.subplots(plots, sharex=True, sharey=True, squeeze=False)[:, 0]
    for index, name in enumerate(names):
        axes = panels[index % plots]
        axes.plot(rows[:, 0], rows[:, index + 1], linewidth=1.2)
        title = name if plots == len(names) else f"{len(names)} places"
        axes.set_title(title, loc="left", parse_math=False)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("time (s)")
    figure.supylabel(label, fontsize="medium")
    figure.savefig(path, dpi=110)
