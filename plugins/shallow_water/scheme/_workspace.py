"""The state and the scratch arrays of layout.h, reused from grid to grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from samoa_fd.toolkit import Exchange, Forest, Round

from ..coast._bed import Bed
from ..coast._earth import Earth
from ..kernels import AREA_WEIGHT, BOUNDARY_COLUMNS, CHUNK, FULLY_WET, Variant
from ._memory import padded, release, require_memory, rows

_FOREST_ARRAYS = "root path level cell_vertices cell_edges edge_sides boundary_edges"
_AS_MAXIMA = np.array([1, 1, 1, 1, -1, 1, 1])  # signs that make each entry of a report a maximum
_LARGE = 2**21  # cells: above this, saving memory is worth the time to map pages again

Spans = tuple[np.ndarray, int]  # of layout.h, and their number
Store = dict[str, np.ndarray]  # the arrays that a reconstruction writes


class Report(NamedTuple):
    """What reconstruction.c finds in a state, over all ranks."""

    invalid: float  # above 0 if a depth is negative, or a value not finite
    rate: float  # 1/s: the greatest wave speed times perimeter over area, which limits the step
    scaled_rate: float  # the same, with each cell's times 2 to the power of its time-step level
    speed: float  # m/s
    least_depth: float
    greatest_depth: float
    amplitude: float  # m: of a long wave with the strongest flow, |u| sqrt(h / g)


class Workspace:
    """Arrays of rows that are longer than `cells`; only that many entries of each count.

    `state` is the solution, and `trial` the room for the next one; degree 3 needs a `spare` too.
    Ranks call the methods that change the forest or reconstruct a state together.
    """

    state: np.ndarray
    trial: np.ndarray
    spare: np.ndarray
    cell_bed: np.ndarray
    geometry: np.ndarray
    struct: Any
    _subtree: np.ndarray
    _orientation: np.ndarray
    _at_vertices: np.ndarray
    _store: Store

    def __init__(
        self,
        forest: Forest,
        bed: Bed,
        variant: Variant,
        earth: Earth,
        gravity: float,
        roughest: float,
        synchronisation: str,
        on_grid: Callable[[Workspace], None],
    ) -> None:
        """`on_grid` fills in `boundary_data` for each new grid, before any reconstruction on it."""
        self._synchronisation, self.roughest, self._on_grid = synchronisation, roughest, on_grid
        self.bed, self.variant, self.earth, self.gravity = bed, variant, earth, gravity
        self.basis, self.degree, self.modes = variant.basis, variant.degree, variant.basis.modes
        self._ghost_width = 4 * (self.degree + 1) + 2  # as in ghosts.c
        self.sweeps = variant.sweeps
        self._exchange = Exchange(forest, CHUNK, synchronisation)
        x0, x1, y0, y1 = forest.roots.box
        self._diameter = earth.metres * math.hypot(x1 - x0, y1 - y0)
        self._capacity, self.cells = (0, 0), 0
        self._report = np.zeros(len(Report._fields))
        self.start_on(forest)

    @property
    def derived(self) -> np.ndarray:
        return self._store["derived"]

    def call(self, name: str, *arguments: Any) -> Any:
        """Runs a compiled sweep over the grid."""
        return self.sweeps.call(name, self.struct, *arguments)

    def start_on(self, forest: Forest) -> None:
        """Moves to any forest, and leaves the state for the caller to write."""
        require_memory(forest.team, int(forest.offsets[-1]), self.degree)
        self.bed.cover(forest)
        self._bind(forest, 0)
        self.call("project_bed", self.bed.struct)
        self.call("compute_geometry", 0, self.cells)
        self._on_grid(self)

    def follow_bed(self) -> None:
        """Projects the bed anew after it has moved. The water moves with it, so depths stay."""
        slopes = slice(1, self.modes), slice(self.cells)
        before = self.cell_bed[slopes].copy()
        self.call("project_bed", self.bed.struct)
        self.state[slopes] += self.cell_bed[slopes] - before
        self._clear_pool_cache()
        self.report = self.reconstruct(self.state)

    def areas(self) -> np.ndarray:
        """The cells' areas in m²."""
        if not self.earth.lonlat:
            return self.forest.areas()
        return self.forest.areas() * self.cell_bed[AREA_WEIGHT, : self.cells] * self.earth.metres**2

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays by cell from which `restore` continues to the last bit. Most are views.

        Their keys are stored in checkpoints. "pool" is the cache of the shore cells' pools, and
        "tilts" holds all modes but the means.
        """
        self.release_scratch()
        coefficients, own = self.coefficients(self.state), slice(self.cells)
        pools = self._store["pool_cache"][:, own], self._store["has_cached_pool"][:, own]
        arrays = {
            "depth": coefficients[0, 0],
            "discharge": coefficients[1:, 0].T,
            "pool": np.where(pools[1], pools[0], 0.0).T,
        }
        return arrays | ({"tilts": coefficients[:, 1:].transpose(2, 0, 1)} if self.degree else {})

    def restore(self, forest: Forest, arrays: Mapping[str, np.ndarray]) -> None:
        """Moves to any forest, with a state that `arrays` has given."""
        self.start_on(forest)
        coefficients, own = self.coefficients(self.state), slice(self.cells)
        coefficients[0, 0], coefficients[1:, 0] = arrays["depth"], arrays["discharge"].T
        if self.degree:
            coefficients[:, 1:] = arrays["tilts"].transpose(1, 2, 0)
        self._store["pool_cache"][:, own] = arrays["pool"].T
        self._store["has_cached_pool"][0, own] = arrays["pool"][:, 2] > 0
        self.report = self.reconstruct(self.state, is_limited=True)

    def release_scratch(self) -> None:
        """On a large grid, frees the memory that only a step or the indicator needs."""
        if self.cells > _LARGE:
            release(self.trial)
            release(self._at_vertices)

    def move_to(self, change: Round) -> np.ndarray:
        """Moves to a round's new forest, and returns the old levels, which `transfer` needs next.

        The old forest can be freed in between.
        """
        if (source := change.source) is not self.forest:
            coefficients = self.forest.carried(
                self.coefficients(self.state).transpose(2, 0, 1), source
            )
            self.start_on(source)
            self.coefficients(self.state)[...] = coefficients.transpose(1, 2, 0)
        self._bind(change.forest, self.cells)
        return source.level.copy()

    def transfer(self, old_levels: np.ndarray) -> None:
        """Transfers the state to the new forest, and reconstructs it."""
        runs = np.empty((self.cells // 2 + 1, 3), np.int32)
        self.call("transfer", old_levels, len(old_levels), self.state, self.trial, runs)
        self.state, self.trial = self.trial, self.state
        self._on_grid(self)
        self.report = self.reconstruct(self.state)

    def reconstruct(self, state: np.ndarray, is_limited: bool = False) -> Report:
        """Limits a state, and fills `node_values` and `derived` from it, the ghosts' too.

        A state that `is_limited` already is not changed.
        """
        self.call("prepare_reconstruction", state, self._report)
        return self._finish_reconstruction(self.struct, state, is_limited, None)

    def reconstruct_spans(
        self, struct: Any, state: np.ndarray, spans: Spans, near: tuple
    ) -> Report:
        """Does `reconstruct` in some spans, into the arrays of `struct`.

        `near` holds the arguments `near` to `top_level` of `prepare_local_reconstruction` in
        local_steps.c.
        """
        self.sweeps.call("prepare_local_reconstruction", struct, *spans, *near, state, self._report)
        return self._finish_reconstruction(struct, state, False, spans)

    def reject_trial(self) -> None:
        """Goes back to the state after a failed step.

        It clears the cached pools, since an invalid trial stops at cells that depend on the
        partition.
        """
        self._clear_pool_cache()
        self.report = self.reconstruct(self.state, is_limited=True)

    def merge_vertices(self) -> None:
        """Completes the ranges in `at_vertices` with those of other ranks."""
        self.forest.shared_vertices.maximise(self._at_vertices)

    def accept(self, report: Report) -> None:
        """Makes the reconstructed trial the state."""
        self.state, self.trial, self.report = self.trial, self.state, report

    def coefficients(self, state: np.ndarray) -> np.ndarray:
        """A view (3, modes, cells) of the water and the discharges in a state."""
        return state.reshape(3, self.modes, -1)[..., : self.cells]

    def traces(self) -> np.ndarray:
        """A view (4, nodes, cells) of depth, bed, u and v, in the state reconstructed last.

        As layout.h says, the depth is negated in shore cells.
        """
        by_node = self._store["node_values"].reshape(self.modes, -1, 4)
        return by_node[:, : self.cells].transpose(2, 0, 1)

    def fully_wet(self) -> np.ndarray:
        """1 for the cells that may have more than means, in the state reconstructed last."""
        return (
            self.derived[FULLY_WET, : self.cells]
            if self.degree
            else np.broadcast_to(0.0, self.cells)
        )

    def mean_velocity(self) -> np.ndarray:
        """The mean velocity (2, cells), in the state reconstructed last."""
        return self.derived[-2:, : self.cells] if self.degree else self.traces()[2:, 0]

    def new_store(self) -> Store:
        cells = self._capacity[0]
        return {
            "node_values": rows(4 * self.modes, cells),
            "derived": rows(self.variant.derived_rows, cells),
            "pool_cache": rows(3, cells),
            "has_cached_pool": rows(1, cells, np.uint8),
        }

    def struct_on(self, store: Store) -> Any:
        """A struct that reconstructs into another store, which gets the present cached pools."""
        has_cached_pool = self._store["has_cached_pool"][0, : self.cells]
        store["has_cached_pool"][0, : self.cells] = has_cached_pool
        on_shore = np.flatnonzero(has_cached_pool)
        store["pool_cache"][:, on_shore] = self._store["pool_cache"][:, on_shore]
        return self.sweeps.struct("Work", **self._members | store)

    def pack(self, struct: Any, places: np.ndarray) -> np.ndarray:
        """What other ranks need for their ghosts across some shared edges."""
        packed = np.empty((len(places), self._ghost_width))
        self.sweeps.call(
            "pack_ghosts", struct, self.forest.shared_ends, places, len(places), packed
        )
        return packed

    def _clear_pool_cache(self) -> None:
        self._store["has_cached_pool"][0, : self.cells] = 0

    def _finish_reconstruction(
        self, struct: Any, state: np.ndarray, is_limited: bool, spans: Spans | None
    ) -> Report:
        forest, report, call = self.forest, self._report, self.sweeps.call

        def sweep(chunks: np.ndarray) -> None:
            call(
                "reconstruct", struct, self.spans[0][chunks], len(chunks), state, report, is_limited
            )

        if self.degree:
            self.merge_vertices()
        shared = len(forest.shared_edges.numbers)
        if spans or not shared:
            call("reconstruct", struct, *spans or self.spans, state, report, is_limited)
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
        """Sizes the arrays for a forest, and renews the struct.

        The state and the cells' bed and geometry keep their first `kept` entries.
        """
        self.forest, self.cells = forest, forest.num_cells
        if shared := len(forest.shared_edges.numbers):
            self._exchange = Exchange(forest, CHUNK, self._synchronisation)
        sizes = max(self.cells + shared, kept), len(forest.points)
        if not all(
            capacity // 6 - 64 <= size < capacity
            for size, capacity in zip(sizes, self._capacity, strict=True)
        ):
            self._allocate(padded(sizes[0]), padded(sizes[1]), kept)
        self._clear_pool_cache()
        spans = np.zeros((-(-self.cells // CHUNK), 3), np.int64)
        spans[:, 0] = np.arange(0, self.cells, CHUNK)
        spans[:, 1] = np.minimum(spans[:, 0] + CHUNK, self.cells)
        self.spans = spans, len(spans)
        self.boundary_data = np.zeros((len(forest.boundary_edges), BOUNDARY_COLUMNS))
        self._members = dict(
            cells=self.cells,
            vertices=sizes[1],
            boundary_count=len(self.boundary_data),
            stride=self._capacity[0],
            gravity=self.gravity,
            metres=self.earth.metres,
            coriolis=self.earth.coriolis_parameter,
            diameter=self._diameter,
            roughest=self.roughest,
            bed=self.bed.struct,
            cell_bed=self.cell_bed,
            subtree=self._subtree,
            geometry=self.geometry,
            orientation=self._orientation,
            at_vertices=self._at_vertices,
            boundary_data=self.boundary_data,
            points=forest.flat[0],
            cell_points=forest.flat[1],
            root_areas=forest.roots.signed_areas,
            **{name: getattr(forest, name) for name in _FOREST_ARRAYS.split()},
        )
        self.struct = self.sweeps.struct("Work", **self._members, **self._store)

    def _allocate(self, cells: int, vertices: int, kept: int) -> None:
        """Replaces the arrays one at a time, so that old and new ones are not all held at once."""
        self._capacity, self.struct, self._members = (cells, vertices), None, {}
        states, variant = 3 * self.modes, self.variant
        self._store, self.trial = self.new_store(), rows(states, cells)
        self.spare = rows(states, cells * (self.degree == 3))
        self._at_vertices = rows(vertices, 16 if self.degree > 1 else 8)
        for name, count, dtype in (
            ("state", states, np.float64),
            ("cell_bed", variant.bed_rows, np.float64),
            ("geometry", variant.geometry_rows, np.float64),
            ("_subtree", 1, np.int32),
            ("_orientation", 1, np.int8),
        ):
            longer = rows(count, cells, dtype)
            if kept:
                longer[:, :kept] = getattr(self, name)[:, :kept]
            setattr(self, name, longer)
