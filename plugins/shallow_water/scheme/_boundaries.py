"""What lies beyond each boundary edge: a wall, still water, a wave, a river or an outflow."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Field, FieldLike, Forest

from ..coast._slopes import set_slopes
from ..kernels import (
    IMPOSED,
    INCIDENT,
    INITIAL_SURFACE,
    INITIAL_U,
    INITIAL_V,
    KIND,
    OPEN,
    OUTFLOW,
    OUTLET,
    PRESCRIBED,
    STARTS_DRY,
)
from ..sources._rates import discharge_from
from ..sources._rivers import River
from ._initial import InitialWater
from ._still_water import WaterBeyond
from ._workspace import Workspace

_INSTANT = 1e-7  # as a share of the time so far


class Boundaries:
    """Keeps the workspace's `boundary_data` up to date. Sides that are not named are walls.

    `rivers` enter through parts of sides, where they take the place of the sides' own conditions.
    """

    def __init__(
        self,
        forest: Forest,
        conditions: Mapping[int, FieldLike],
        discharges: Mapping[int, FieldLike],
        field: Callable[[FieldLike, str], Field],
        initial: InitialWater,
        absorbing: bool,
        manning: Field,
        rivers: Sequence[River],
    ) -> None:
        roots = forest.roots
        self._initial, self._manning = initial, manning
        self._is_outflow = np.zeros(len(roots.edge_sides), bool)
        self._wave_kind = INCIDENT if absorbing else IMPOSED
        self._waves: dict[int, Field] = {}
        self._root_edges: dict[int, np.ndarray] = {}  # for each side that is no wall, a mask
        self._named: dict[str, np.ndarray] = {}  # the same with the outflows, by name
        for tag, condition in sorted(conditions.items()):
            roots.boundary_edges_with(tag)  # refuses an unknown id
            word = condition.lower() if isinstance(condition, str) else None
            if word != "wall":
                self._named[f"side_{tag}"] = _edges_with(forest, tag)
            if word == "outflow":
                self._is_outflow |= _edges_with(forest, tag)
            elif word != "wall":
                if word != "open":
                    self._waves[tag] = field(condition, f"boundaries[{tag}]")
                self._root_edges[tag] = _edges_with(forest, tag)
        self.rivers = [
            River(
                f"side_{tag}",
                discharge_from(field(discharge, f"discharge[{tag}]")),
                partial(_on_root_edges, _edges_with(forest, tag)),
            )
            for tag, discharge in sorted(discharges.items())
        ]
        self.names = [*self._named, *(river.name for river in self.rivers)]
        self.rivers += rivers
        self._beyond: WaterBeyond | None = None
        self._is_open = np.any([*self._root_edges.values()], axis=0)
        self.all_walls = not (self._root_edges or self.rivers or self._is_outflow.any())
        self.vary_in_time = bool(self._waves)
        if both := sorted(conditions.keys() & discharges.keys()):
            raise InputError(
                f"the boundary id {both[0]} has both a condition and a discharge, but a side can "
                "have only one; remove one of them"
            )
        # Refuses different conditions on ids that share an edge.
        roots.edges_under({**conditions, **{tag: object() for tag in discharges}})

    def attach(self, work: Workspace) -> None:
        """Finds the sides on the workspace's present grid."""
        self._work = work
        self._sides: list[tuple[Field, np.ndarray, np.ndarray]] = []
        self._rows: dict[str, np.ndarray] = {}  # of each side, without those of rivers
        if not self.all_walls:
            with work.forest.team.together():
                self._find_sides(work)

    def _find_sides(self, work: Workspace) -> None:
        forest = work.forest
        on_roots = forest.edge_root[forest.boundary_edges]
        is_free = np.ones(len(on_roots), bool)
        for river in self.rivers:
            river.attach(work, self._manning)
            is_free[river.rows] = False
        uncounted = is_free.copy()  # an edge with several ids counts for the lowest
        for name, root_edges in self._named.items():
            self._rows[name] = np.flatnonzero(root_edges[on_roots] & uncounted)
            uncounted[self._rows[name]] = False
        if self._is_outflow.any():
            rows = np.flatnonzero(self._is_outflow[on_roots] & is_free)
            work.boundary_data[rows, KIND], work.boundary_data[rows, OUTLET] = OUTFLOW, -np.inf
            set_slopes(work, rows, self._manning, is_outflow=True)
        if not self._root_edges:
            return
        rows = np.flatnonzero(self._is_open[on_roots] & is_free)
        points = forest.edge_middles(forest.boundary_edges[rows])
        if not self._beyond:
            sides = self._root_edges.values()
            self._beyond = WaterBeyond(work, self._initial, self._manning, sides)
        surface, velocity = self._beyond.at(points)
        work.boundary_data[rows, KIND] = OPEN
        for column in (INITIAL_SURFACE, OUTLET):
            work.boundary_data[rows, column] = surface - work.bed.datum
        work.boundary_data[rows, STARTS_DRY] = surface <= work.bed.at_rest(points)
        work.boundary_data[rows, INITIAL_U], work.boundary_data[rows, INITIAL_V] = velocity
        for tag, wave in self._waves.items():
            own = self._root_edges[tag][on_roots[rows]]
            self._sides.append((wave, rows[own], points[own]))
            work.boundary_data[rows[own], OUTLET] = np.inf

    def step_end(self, start: float, end: float) -> float:
        """Where a step must end, at `end` or before, so as to pass over no river's row or pulse."""
        for river in self.rivers:
            end = river.discharge.step_end(start, end)
        return end

    def begin_step(self, start: float, end: float, top: int) -> dict[str, float]:
        """Prepares the rivers for a step of 2^top substeps, and returns their volumes in m³."""
        return {river.name: river.begin_step(start, end, top) for river in self.rivers}

    def set_rivers(self, substep: int = 0, levels: np.ndarray | None = None) -> None:
        """Sets the rivers' means over the steps of the boundary edges' time-step `levels`."""
        self._clear_rivers()
        for river in self.rivers:
            river.add_mean(substep, levels)

    def set_rivers_at(self, time: float) -> None:
        """Sets the rivers' discharges just after a time, to measure the flow then."""
        self._clear_rivers()
        for river in self.rivers:
            river.add_greatest(time, time + _INSTANT * max(time, 1.0))

    def volumes(self, by_edge: np.ndarray) -> dict[str, float]:
        """Adds up the volumes through the boundary edges by side, but for those of rivers."""
        total = self._work.forest.team.total
        return {name: total(by_edge[rows]) for name, rows in self._rows.items()}

    def _clear_rivers(self) -> None:
        for river in self.rivers:
            self._work.boundary_data[river.rows, PRESCRIBED] = 0

    def set_time(self, time: float) -> None:
        """Sets the incoming surfaces. A side is open outside the span of its series."""
        if not self._sides:
            return
        boundary_data = self._work.boundary_data
        with self._work.forest.team.together():
            for wave, rows, points in self._sides:
                running = wave.span[0] <= time <= wave.span[1]
                boundary_data[rows, KIND] = self._wave_kind if running else OPEN
                if running:
                    boundary_data[rows, PRESCRIBED] = wave(points, time) - self._work.bed.datum

    def rate(self, start: float, end: float) -> float:
        """The `Report.rate` of the highest water beyond the boundary within a span of time.

        It leaves that water in `boundary_data`, so `set_time` and `set_rivers` must come next.
        """
        if self.all_walls:
            return 0.0
        self._clear_rivers()
        for river in self.rivers:
            river.add_greatest(start, end)
        for rows, _, highest in self._extremes(start, end):
            self._work.boundary_data[rows, KIND] = self._wave_kind
            self._work.boundary_data[rows, PRESCRIBED] = highest
        return float(self._work.forest.team.max(self._work.call("boundary_rate")))

    def describe_highest_inflow(self) -> str:
        """For an error message: where the incoming water was highest in the last call of `rate`."""
        work, highest = self._work, (-np.inf, 0.0, 0.0)
        for _, rows, points in self._sides:
            waves = work.boundary_data[rows, PRESCRIBED] + work.bed.datum
            highest = max([highest, *zip(waves, *points.T, strict=True)])
        if not self._sides:
            return "where a river, a source or the rain comes too fast"
        surface, x, y = max(work.forest.team.comm.allgather(highest))
        return f"near x = {x:.6g}, y = {y:.6g}, where the incoming surface is {surface:.3g} m"

    def waves(self, start: float, end: float) -> np.ndarray:
        """For each boundary edge, the highest incoming surface and the negative of the lowest."""
        waves = np.full((len(self._work.boundary_data), 2), -np.inf)
        for rows, lowest, highest in self._extremes(start, end):
            waves[rows, 0], waves[rows, 1] = highest, -lowest
        return waves

    def series_range(self) -> float:
        """The greatest range of any time series of an incoming surface, in m."""
        extremes = (
            wave.extremes(points, *wave.span)
            for wave, _, points in self._sides
            if np.isfinite(wave.span[1])
        )
        return max((float(highest - lowest) for lowest, highest in extremes), default=0.0)

    def _extremes(self, start: float, end: float) -> list[tuple[np.ndarray, ...]]:
        if not self._sides:
            return []
        found: list[tuple[np.ndarray, ...]] = []
        datum = self._work.bed.datum
        with self._work.forest.team.together():
            for wave, rows, points in self._sides:
                first, last = max(start, wave.span[0]), min(end, wave.span[1])
                if first <= last:
                    lowest, highest = wave.extremes(points, first, last)
                    found.append((rows, lowest - datum, highest - datum))
        return found


def _on_root_edges(mask: np.ndarray, forest: Forest) -> np.ndarray:
    """A mask of a forest's boundary edges, from one of the roots' edges."""
    return mask[forest.edge_root[forest.boundary_edges]]


def _edges_with(forest: Forest, tag: int) -> np.ndarray:
    """A mask of the roots' edges that have a boundary id."""
    forest.roots.boundary_edges_with(tag)
    return np.isin(range(len(forest.roots.edge_sides)), forest.roots.edge_tags[tag])
