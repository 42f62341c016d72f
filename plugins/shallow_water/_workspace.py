"""The state and the scratch arrays of layout.h, reused from grid to grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from samoa_fd.toolkit import Exchange, Forest, Round

from ._bed import Bed
from ._earth import Earth
from ._layout import CHUNK, OUTSIDE_COLUMNS, SLOPED, WEIGHT, Variant
from ._memory import padded, release, require_memory, rows

_FOREST_ARRAYS = "root path level cell_vertices cell_edges edge_sides boundary_edges"
_AS_MAXIMA = np.array([1, 1, 1, 1, -1, 1, 1])  # signs that make each entry of a report a maximum
_LARGE = 2**21  # cells: from here on, memory counts for more than the time to clear pages

Spans = tuple[np.ndarray, int]  # of layout.h, and their number
Store = dict[str, np.ndarray]  # the arrays that settling writes


class Report(NamedTuple):
    """What settle.c finds in a state, on all ranks."""

    faults: float  # above 0 if a depth is negative, or a value not finite
    rate: float  # 1/s
    tiered_rate: float  # with each cell's doubled for each tier of its step
    speed: float  # m/s
    least_depth: float
    greatest_depth: float
    amplitude: float  # m


class Workspace:
    """Arrays of rows that are longer than `cells`; only that many entries of each count.

    `state` is the solution, and `trial` the room for the next one; degree 3 needs a `spare` too.
    Ranks call the methods that change the forest or settle a state together.
    """

    state: np.ndarray
    trial: np.ndarray
    spare: np.ndarray
    ground: np.ndarray
    shape: np.ndarray
    struct: Any
    _subtree: np.ndarray
    _turn: np.ndarray
    _at_vertices: np.ndarray
    _store: Store

    def __init__(
        self,
        forest: Forest,
        bed: Bed,
        variant: Variant,
        earth: Earth,
        gravity: float,
        synchronisation: str,
    ) -> None:
        self._synchronisation = synchronisation
        self.bed, self.variant, self.earth, self.gravity = bed, variant, earth, gravity
        self.basis, self.degree, self.modes = variant.basis, variant.degree, variant.basis.modes
        self._ghost_width = 4 * (self.degree + 1) + 2  # as in ghosts.c
        self.sweeps = variant.sweeps
        self._exchange = Exchange(forest, CHUNK, synchronisation)
        x0, x1, y0, y1 = forest.roots.box
        self._diameter = earth.metres * math.hypot(x1 - x0, y1 - y0)
        self._room, self.cells = (0, 0), 0
        self._report = np.zeros(len(Report._fields))
        self.start_on(forest)

    @property
    def wetness(self) -> np.ndarray:
        return self._store["wetness"]

    def call(self, name: str, *arguments: Any) -> Any:
        """Runs a compiled sweep over the grid."""
        return self.sweeps.call(name, self.struct, *arguments)

    def start_on(self, forest: Forest) -> None:
        """Takes up any forest, with a state that is still to be written."""
        require_memory(forest.team, int(forest.offsets[-1]), self.degree)
        self.bed.cover(forest)
        self._bind(forest, 0)
        self.call("lay_ground", self.bed.struct)
        self.call("measure", 0, self.cells)

    def follow_bed(self) -> None:
        """Takes up the bed as it is now, and settles the state. The water rides on the bed."""
        shape = slice(1, self.modes), slice(self.cells)
        before = self.ground[shape].copy()
        self.call("lay_ground", self.bed.struct)
        self.state[shape] += self.ground[shape] - before
        self._forget_pools()
        self.report = self.settle(self.state)

    def areas(self) -> np.ndarray:
        """In m²."""
        if not self.earth.lonlat:
            return self.forest.areas()
        return self.forest.areas() * self.ground[WEIGHT, : self.cells] * self.earth.metres**2

    def arrays(self) -> dict[str, np.ndarray]:
        """All by cell that `take_up` needs to go on to the last bit. Most are views."""
        self.shed()
        planes, own = self.planes(self.state), slice(self.cells)
        pools = self._store["pools"][:, own], self._store["has_pool"][:, own]
        arrays = {
            "depth": planes[0, 0],
            "discharge": planes[1:, 0].T,
            "pool": np.where(pools[1], pools[0], 0.0).T,
        }
        return arrays | ({"tilts": planes[:, 1:].transpose(2, 0, 1)} if self.degree else {})

    def take_up(self, forest: Forest, arrays: Mapping[str, np.ndarray]) -> None:
        """Starts on a forest with a state that was settled before."""
        self.start_on(forest)
        planes, own = self.planes(self.state), slice(self.cells)
        planes[0, 0], planes[1:, 0] = arrays["depth"], arrays["discharge"].T
        if self.degree:
            planes[:, 1:] = arrays["tilts"].transpose(1, 2, 0)
        self._store["pools"][:, own] = arrays["pool"].T
        self._store["has_pool"][0, own] = arrays["pool"][:, 2] > 0
        self.report = self.settle(self.state, as_is=True)

    def shed(self) -> None:
        """On a large grid, gives up the pages that only a step or the indicator needs."""
        if self.cells > _LARGE:
            release(self.trial)
            release(self._at_vertices)

    def move_to(self, change: Round) -> np.ndarray:
        """Takes up a round's forest. Returns the old levels, with which `transfer` must follow.

        The old forest can be freed in between.
        """
        if (source := change.source) is not self.forest:
            planes = self.forest.carried(self.planes(self.state).transpose(2, 0, 1), source)
            self.start_on(source)
            self.planes(self.state)[...] = planes.transpose(1, 2, 0)
        self._bind(change.forest, self.cells)
        return source.level.copy()

    def transfer(self, old_levels: np.ndarray) -> None:
        """Carries the state over to the new forest, and settles it."""
        runs = np.empty((self.cells // 2 + 1, 3), np.int32)
        self.call("transfer", old_levels, len(old_levels), self.state, self.trial, runs)
        self.state, self.trial = self.trial, self.state
        self.report = self.settle(self.state)

    def settle(self, state: np.ndarray, as_is: bool = False) -> Report:
        """Limits a state unless `as_is`, and fills `corners` and `wetness`, the ghosts' too."""
        self.call("begin_settling", state, self._report)
        return self._end_settling(self.struct, state, as_is, None)

    def settle_tiers(self, struct: Any, state: np.ndarray, spans: Spans, near: tuple) -> Report:
        """The same for some spans. `near` is as `begin_settling_tiers` in tiers.c takes it."""
        self.sweeps.call("begin_settling_tiers", struct, *spans, *near, state, self._report)
        return self._end_settling(struct, state, False, spans)

    def drop_trial(self) -> None:
        """Goes back to the state. A trial with faults stops at places that differ by partition."""
        self._forget_pools()
        self.report = self.settle(self.state, as_is=True)

    def merge_vertices(self) -> None:
        """Completes the ranges in `at_vertices` with those of other ranks."""
        self.forest.shared_vertices.maximise(self._at_vertices)

    def spread(self, values: np.ndarray, rings: int) -> np.ndarray:
        """Raises each cell's byte to the greatest in 1 or more rings. Returns the vertices'."""
        at_vertices = np.zeros(len(self.forest.points), np.uint8)
        self.call("spread_to_vertices", values, at_vertices)
        self.forest.shared_vertices.maximise(at_vertices)
        for _ in range(rings - 1):
            self.call("widen_spread", at_vertices.copy(), at_vertices)
            self.forest.shared_vertices.maximise(at_vertices)
        self.call("spread_to_cells", at_vertices, values)
        return at_vertices

    def accept(self, report: Report) -> None:
        """Makes the settled trial the state."""
        self.state, self.trial, self.report = self.trial, self.state, report

    def planes(self, state: np.ndarray) -> np.ndarray:
        """A view (3, modes, cells) of the water and the discharges in a state."""
        return state.reshape(3, self.modes, -1)[..., : self.cells]

    def traces(self) -> np.ndarray:
        """A view (4, nodes, cells) of layout.h's Traces, in the state that was settled last."""
        return self._store["corners"].reshape(self.modes, -1, 4)[:, : self.cells].transpose(2, 0, 1)

    def sloped(self) -> np.ndarray:
        """1 for the cells that may have tilts, in that state."""
        return (
            self.wetness[SLOPED, : self.cells] if self.degree else np.broadcast_to(0.0, self.cells)
        )

    def mean_velocity(self) -> np.ndarray:
        """Of shape (2, cells), in that state."""
        return self.wetness[-2:, : self.cells] if self.degree else self.traces()[2:, 0]

    def new_store(self) -> Store:
        cells = self._room[0]
        return {
            "corners": rows(4 * self.modes, cells),
            "wetness": rows(self.variant.wetness_rows, cells),
            "pools": rows(3, cells),
            "has_pool": rows(1, cells, np.uint8),
        }

    def struct_on(self, store: Store) -> Any:
        """A struct that settles states into another store, beginning from the present pools."""
        has_pool = self._store["has_pool"][0, : self.cells]
        store["has_pool"][0, : self.cells], ashore = has_pool, np.flatnonzero(has_pool)
        store["pools"][:, ashore] = self._store["pools"][:, ashore]
        return self.sweeps.struct("Work", **self._members | store)

    def pack(self, struct: Any, places: np.ndarray) -> np.ndarray:
        """What other ranks need for their ghosts across some shared edges."""
        packed = np.empty((len(places), self._ghost_width))
        self.sweeps.call(
            "pack_ghosts", struct, self.forest.shared_ends, places, len(places), packed
        )
        return packed

    def _forget_pools(self) -> None:
        self._store["has_pool"][0, : self.cells] = 0

    def _end_settling(
        self, struct: Any, state: np.ndarray, as_is: bool, spans: Spans | None
    ) -> Report:
        forest, report, call = self.forest, self._report, self.sweeps.call

        def sweep(chunks: np.ndarray) -> None:
            call("settle", struct, self.spans[0][chunks], len(chunks), state, report, as_is)

        if self.degree:
            self.merge_vertices()
        shared = len(forest.shared_edges.numbers)
        if spans or not shared:
            call("settle", struct, *spans or self.spans, state, report, as_is)
        if shared:
            if spans:
                ghosts = forest.shared_edges.swap(self.pack(struct, np.arange(shared)))
            else:
                ghosts = self._exchange.run(sweep, partial(self.pack, struct), self._ghost_width)
            call("unpack_ghosts", struct, forest.shared_ends, shared, ghosts)
        if forest.team.size > 1:
            report = forest.team.max(report * _AS_MAXIMA) * _AS_MAXIMA
        return Report(*report.tolist())

    def _bind(self, forest: Forest, kept: int) -> None:
        """The rows that outlast a grid keep their first `kept` entries."""
        self.forest, self.cells = forest, forest.num_cells
        if shared := len(forest.shared_edges.numbers):
            self._exchange = Exchange(forest, CHUNK, self._synchronisation)
        sizes = max(self.cells + shared, kept), len(forest.points)
        if not all(
            room // 6 - 64 <= size < room for size, room in zip(sizes, self._room, strict=True)
        ):
            self._allocate(padded(sizes[0]), padded(sizes[1]), kept)
        self._forget_pools()
        spans = np.zeros((-(-self.cells // CHUNK), 3), np.int64)
        spans[:, 0] = np.arange(0, self.cells, CHUNK)
        spans[:, 1] = np.minimum(spans[:, 0] + CHUNK, self.cells)
        self.spans = spans, len(spans)
        self.outside = np.zeros((len(forest.boundary_edges), OUTSIDE_COLUMNS))
        self._members = dict(
            cells=self.cells,
            vertices=sizes[1],
            boundary_count=len(self.outside),
            stride=self._room[0],
            gravity=self.gravity,
            metres=self.earth.metres,
            coriolis=self.earth.coriolis_parameter,
            diameter=self._diameter,
            bed=self.bed.struct,
            ground=self.ground,
            subtree=self._subtree,
            shape=self.shape,
            turn=self._turn,
            at_vertices=self._at_vertices,
            outside=self.outside,
            points=forest.flat[0],
            cell_points=forest.flat[1],
            root_areas=forest.roots.signed_areas,
            **{name: getattr(forest, name) for name in _FOREST_ARRAYS.split()},
        )
        self.struct = self.sweeps.struct("Work", **self._members, **self._store)

    def _allocate(self, cells: int, vertices: int, kept: int) -> None:
        """One array at a time, so that old and new rows are not all held at once."""
        self._room, self.struct, self._members = (cells, vertices), None, {}
        states, variant = 3 * self.modes, self.variant
        self._store, self.trial = self.new_store(), rows(states, cells)
        self.spare = rows(states, cells * (self.degree == 3))
        self._at_vertices = rows(vertices, 16 if self.degree > 1 else 8)
        for name, count, dtype in (
            ("state", states, np.float64),
            ("ground", variant.ground_rows, np.float64),
            ("shape", variant.shape_rows, np.float64),
            ("_subtree", 1, np.int32),
            ("_turn", 1, np.int8),
        ):
            longer = rows(count, cells, dtype)
            if kept:
                longer[:, :kept] = getattr(self, name)[:, :kept]
            setattr(self, name, longer)
