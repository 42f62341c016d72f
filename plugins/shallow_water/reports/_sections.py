"""The discharge through straight lines, from the scheme's own fluxes.

Within a cell, the flow is the Raviart-Thomas field of the fluxes through its three sides. That is
continuous across edges, and its divergence is what the cell gains or loses. So in steady flow every
line across a channel carries just what enters above it, which the cells' own discharge does not.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Forest, Series, read_sections

from ..coast._earth import Earth, describe_box
from ..scheme._boundaries import Boundaries
from ..scheme._workspace import Workspace
from ._gauges import fields_at

_MARGIN = 1e-9  # of the domain's size: a vertex that is this near a line lies on it


class _Pieces(NamedTuple):
    """The parts of lines within cells."""

    line: np.ndarray
    cell: np.ndarray
    ends: np.ndarray  # (pieces, 2, 3): barycentric coordinates, in the line's direction
    is_tip: np.ndarray  # (pieces, 2): whether the line itself ends there


class Sections:
    """Named lines. They may reach beyond the domain, and are straight in its coordinates."""

    def __init__(
        self,
        given: Mapping[str, Sequence[float]] | str | os.PathLike[str] | None,
        roots: Any,
        earth: Earth,
        flux: str,
    ) -> None:
        self._places = _checked({} if given is None else given)
        ends = np.array([*self._places.values()], float).reshape(-1, 2)
        self._lines = earth.placed(ends, roots.box).reshape(-1, 4)
        x0, x1, y0, y1 = roots.box
        self._margin = _MARGIN * math.hypot(x1 - x0, y1 - y0)
        self._rusanov = float(flux == "rusanov")
        self._grid: object = None  # the pieces' forest, by its levels, so that it can be freed
        self._has_left = []
        for name, line in zip(self._places, self._lines, strict=True):
            if not math.dist(line[:2], line[2:]) > self._margin:
                raise InputError(
                    f"`sections`: the line '{name}' starts and ends at ({line[0]:.9g}, "
                    f"{line[1]:.9g}); give it two different ends"
                )
            left, along = _place(roots.corners(), line, self._margin)
            self._has_left.append(bool((left > 0).any()))
            if not len(_cut(left, along, np.ones(left.shape, bool))[0]):
                raise InputError(
                    f"`sections`: the line '{name}', {describe_box(self._places[name])}, lies "
                    f"outside the domain, which is within x {x0:.9g} to {x1:.9g} and y {y0:.9g} to "
                    f"{y1:.9g}; give x0,y0,x1,y1 of a line that crosses it"
                )

    def series(self, discharges: Callable[[], Mapping[str, float]]) -> dict[str, Series]:
        """What a run records, if there are any lines."""
        series = Series("discharge (m³/s)", self._places, lambda: [*discharges().values()])
        return {"sections": series} if self._places else {}

    def discharges(self, work: Workspace, boundaries: Boundaries, time: float) -> dict[str, float]:
        """The flow in m³/s to the right of each line. All ranks call it together."""
        if not self._places:
            return {}
        forest = work.forest
        if self._grid is not forest.level:
            self._grid, self._pieces = forest.level, self._find_pieces(work)
        pieces, before = self._pieces, work.boundary_data.copy()
        sides = (3 * pieces.cell[:, None] + np.arange(3)).astype(np.int32)
        outflows = np.empty(sides.shape)
        try:
            boundaries.set_time(time)
            boundaries.set_rivers_at(time)
            work.call("side_outflows", sides, sides.size, self._rusanov, outflows)
        finally:  # so that measuring changes no later step
            work.boundary_data[...] = before
        with forest.team.together():
            ends = _with_tips_on_banks(work, pieces)
        # Side k's share is the signed area between the piece and corner k, over the cell's area.
        parts = np.cross(ends[:, 0], ends[:, 1]) * outflows * _senses(forest, pieces.cell)[:, None]
        own = [parts[pieces.line == line].ravel() for line in range(len(self._lines))]
        by_line = zip(*forest.team.comm.allgather(own), strict=True)
        totals = (math.fsum(np.concatenate(each).tolist()) + 0.0 for each in by_line)
        return dict(zip(self._places, totals, strict=True))

    def _find_pieces(self, work: Workspace) -> _Pieces:
        forest, found = work.forest, []
        places, near = np.empty(len(forest.flat[0]), np.uint8), np.empty(work.cells, np.int64)
        for number, line in enumerate(self._lines):
            count = work.call("find_cells_near_line", len(places), line, self._margin, places, near)
            cells = near[:count]
            left, along = _place(forest.corners(cells), line, self._margin)
            # An edge on the line belongs to the cell on its left, unless there is none. With no
            # domain at all on the left, that covers a periodic grid's seam too.
            is_boundary = forest.edge_sides[forest.cell_edges[cells], 1] == -1
            cut, ends, is_tip = _cut(left, along, is_boundary | (not self._has_left[number]))
            found.append((np.full(len(cut), number), cells[cut], ends, is_tip))
        return _Pieces(*map(np.concatenate, zip(*found, strict=True)))


def _checked(given: Any) -> dict[str, tuple[float, ...]]:
    if isinstance(given, str | os.PathLike):
        try:
            return read_sections(given)
        except InputError as error:
            raise InputError(f"`sections`: {error}") from None
    if not isinstance(given, Mapping):
        raise InputError(
            "`sections` must map names to lines, as in {'bridge': (x0, y0, x1, y1)}, or be the "
            f"path of a table, but is {given!r}"
        )
    lines = {}
    for name, line in given.items():
        try:
            numbers = np.array(line, float)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.shape not in ((4,), (2, 2)) or not np.isfinite(numbers).all():
            raise InputError(
                f"`sections`: the line '{name}' is {line!r}; give four finite numbers, "
                "(x0, y0, x1, y1)"
            )
        lines[name] = tuple(numbers.ravel().tolist())
    return lines


def _place(corners: np.ndarray, line: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """How far corners lie to the left of a line, and along it: 0 at its start and 1 at its end."""
    (dx, dy), (x, y) = line[2:] - line[:2], np.moveaxis(corners - line[:2], -1, 0)
    squared = dx * dx + dy * dy
    left = (dx * y - dy * x) / math.sqrt(squared)
    return np.where(np.abs(left) > margin, left, 0.0), (dx * x + dy * y) / squared


def _cut(
    left: np.ndarray, along: np.ndarray, counts_on_right: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The triangles that a line passes through, with `ends` and `is_tip` as in `_Pieces`.

    `counts_on_right` says for each side whether, if it lies on the line, it counts for a triangle
    on the line's right.
    """
    is_on_right = (left < 0) & counts_on_right & ((left == 0).sum(axis=1, keepdims=True) == 2)
    is_apart = (left > 0) | is_on_right  # the line parts these corners from the others
    cut = np.flatnonzero(is_apart.any(axis=1) & ~is_apart.all(axis=1))
    left, along, is_apart = left[cut], along[cut], is_apart[cut]
    alone = (is_apart == (is_apart.sum(axis=1, keepdims=True) == 1)).argmax(axis=1)[:, None]
    others, unit = (alone + [1, 2]) % 3, np.eye(3)
    near, far = (np.take_along_axis(left, corner, 1) for corner in (alone, others))
    share = (near / (near - far))[..., None]
    ends = (1 - share) * unit[alone] + share * unit[others]
    places = sum(ends[..., k] * along[:, k, None] for k in range(3)) + np.zeros((len(cut), 2))
    order = places.argsort(axis=1)
    ends, places = np.take_along_axis(ends, order[..., None], 1), np.sort(places, axis=1)
    within = places.clip(0, 1)
    kept = within[:, 0] < within[:, 1]
    ends, places, within = ends[kept], places[kept], within[kept]
    moved = ((within - places) / np.diff(places))[..., None] * np.diff(ends, axis=1)
    return cut[kept], ends + moved, np.abs(within - [0, 1]) == 0


def _with_tips_on_banks(work: Workspace, pieces: _Pieces) -> np.ndarray:
    """The pieces' ends, with a line's tip on dry ground moved to its cell's highest corner.

    The fluxes do not tell the bank from the water within a cell. A line that ends on the bank would
    otherwise miss some of the flow beside it.
    """
    ends, (piece, end) = pieces.ends.copy(), np.nonzero(pieces.is_tip)
    is_wet = work.state[0, pieces.cell[piece]] > 0
    if not is_wet.any():
        return ends
    piece, end = piece[is_wet], end[is_wet]
    cells, weights = pieces.cell[piece], ends[piece, end]
    corners = work.forest.corners(cells)
    points = sum(weights[:, k, None] * corners[:, k] for k in range(3)) + np.zeros(2)
    is_dry = fields_at(work, points, cells, weights)[0] == 0
    if is_dry.any():
        highest = work.bed.at_rest(corners[is_dry], unchecked=True).argmax(axis=1)
        ends[piece[is_dry], end[is_dry]] = np.eye(3)[highest]
    return ends


def _senses(forest: Forest, cells: np.ndarray) -> np.ndarray:
    """1 for the cells whose corners run anticlockwise, and otherwise -1."""
    return np.sign(forest.roots.signed_areas[forest.root[cells]]) * (-1.0) ** forest.level[cells]
