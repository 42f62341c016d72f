"""The state and the scratch arrays of layout.h, reused from grid to grid."""

from __future__ import annotations

import contextlib
import math
import mmap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Exchange, Forest, Round, Team

from ._bed import Bed
from ._earth import Earth
from ._layout import CHUNK, FACES, OUTSIDE_COLUMNS, WEIGHT, Variant

_FOREST_ARRAYS = "root path level cell_vertices cell_edges edge_sides boundary_edges"
_BYTES_PER_CELL = (600, 1000, 1400, 2200)  # with the forest, while it adapts
_AS_MAXIMA = np.array([1, 1, 1, -1, 1, 1])  # signs that make each entry of a report a maximum
_HEADROOM = 1.6  # so that a growing grid seldom needs new memory


class Report(NamedTuple):
    """What settle.c finds in a state, on all ranks."""

    faults: float  # cells with a negative depth, or a value that is not finite
    rate: float  # 1/s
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
    wetness: np.ndarray
    _corners: np.ndarray
    _spare_ground: np.ndarray
    _subtree: np.ndarray
    _spare_subtree: np.ndarray
    _scratch: dict[str, np.ndarray]
    _struct: Any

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
        self._sweeps = variant.sweeps
        self._room = (0, 0)
        self._report = np.zeros(len(Report._fields))
        self.start_on(forest)

    def call(self, name: str, *arguments: Any) -> Any:
        """Runs a compiled sweep over the grid."""
        return self._sweeps.call(name, self._struct, *arguments)

    def start_on(self, forest: Forest) -> None:
        """Takes up any forest, with a state that is still to be written."""
        require_memory(forest.team, int(forest.offsets[-1]), self.degree)
        self.bed.cover(forest)
        self._bind(forest)
        self.call("lay_ground", self.bed.struct)
        self._measure()

    def follow_bed(self) -> None:
        """Takes up the bed as it is now, and settles the state. The water rides on the bed."""
        shape = slice(1, self.modes), slice(self.cells)
        before = self.ground[shape].copy()
        self.call("lay_ground", self.bed.struct)
        self.state[shape] += self.ground[shape] - before
        self._scratch["has_pool"][0, : self.cells] = 0
        self.report = self.settle(self.state)

    def areas(self) -> np.ndarray:
        """In m²."""
        if not self.earth.lonlat:
            return self.forest.areas()
        return self.forest.areas() * self.ground[WEIGHT, : self.cells] * self.earth.metres**2

    def arrays(self) -> dict[str, np.ndarray]:
        """All by cell that `take_up` needs to go on to the last bit. Most are views."""
        planes, own = self.planes(self.state), slice(self.cells)
        pools = self._scratch["pools"][:, own], self._scratch["has_pool"][:, own]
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
        self._scratch["pools"][:, own] = arrays["pool"].T
        self._scratch["has_pool"][0, own] = arrays["pool"][:, 2] > 0
        self.report = self.settle(self.state, as_is=True)

    def move_to(self, change: Round) -> None:
        """Carries the state through one round of adaptation, and settles it."""
        require_memory(self.forest.team, int(change.forest.offsets[-1]), self.degree)
        if (source := change.source) is not self.forest:
            planes = self.forest.carried(self.planes(self.state).transpose(2, 0, 1), source)
            self.start_on(source)
            self.planes(self.state)[...] = planes.transpose(1, 2, 0)
        old, old_state = self._struct, self.state
        self.state, self.trial = self.trial, self.state
        self.ground, self._spare_ground = self._spare_ground, self.ground
        self._subtree, self._spare_subtree = self._spare_subtree, self._subtree
        self._bind(change.forest)
        self._sweeps.call("transfer", old, old_state, self._struct, self.state)
        self._measure()
        self.report = self.settle(self.state)

    def settle(self, state: np.ndarray, as_is: bool = False) -> Report:
        """Limits a state unless `as_is`, and fills `corners` and `wetness`, the ghosts' too."""
        forest, report = self.forest, self._report

        def sweep(chunks: np.ndarray) -> None:
            self.call("settle", state, report, as_is, chunks, len(chunks))

        self.call("begin_settling", state, report)
        if self.degree:
            self.merge_vertices()
        ghosts = self._exchange.run(sweep, self._pack, self._ghost_width)
        if len(ghosts):
            self.call("unpack_ghosts", forest.shared_ends, len(ghosts), ghosts)
        return Report(*(forest.team.max(report * _AS_MAXIMA) * _AS_MAXIMA).tolist())

    def drop_trial(self) -> None:
        """Goes back to the state. A trial with faults stops at places that differ by partition."""
        self._scratch["has_pool"][0, : self.cells] = 0
        self.report = self.settle(self.state, as_is=True)

    def merge_vertices(self) -> None:
        """Completes the ranges in `at_vertices` with those of other ranks."""
        self.forest.shared_vertices.maximise(self._scratch["at_vertices"])

    def accept(self, report: Report) -> None:
        """Makes the settled trial the state."""
        self.state, self.trial, self.report = self.trial, self.state, report

    def planes(self, state: np.ndarray) -> np.ndarray:
        """A view (3, modes, cells) of the water and the discharges in a state."""
        return state.reshape(3, self.modes, -1)[..., : self.cells]

    def node_values(self) -> np.ndarray:
        """Depth, bed, u and v as (4, nodes, cells), in the state that was settled last."""
        values = self._corners.reshape(self.modes, -1, 4)[:, : self.cells].transpose(2, 0, 1).copy()
        values[0] = np.abs(values[0])
        return values

    def _pack(self, places: np.ndarray) -> np.ndarray:
        rows = np.empty((len(places), self._ghost_width))
        self.call("pack_ghosts", self.forest.shared_ends, places, len(places), rows)
        return rows

    def _bind(self, forest: Forest) -> None:
        self.forest, self.cells = forest, forest.num_cells
        self._exchange = Exchange(forest, CHUNK, self._synchronisation)
        sizes = self.cells + len(forest.shared_edges.numbers), len(forest.points)
        if not all(
            room // 6 - 64 <= size < room for size, room in zip(sizes, self._room, strict=True)
        ):
            self._allocate(*(_padded(size) for size in sizes))
        self.outside = np.zeros((len(forest.boundary_edges), OUTSIDE_COLUMNS))
        self._struct = self._sweeps.struct(
            "Work",
            cells=self.cells,
            vertices=sizes[1],
            boundary_count=len(self.outside),
            stride=self._room[0],
            face_stride=_most_faces(self._room[0]),
            gravity=self.gravity,
            metres=self.earth.metres,
            coriolis=self.earth.coriolis_parameter,
            bed=self.bed.struct,
            ground=self.ground,
            subtree=self._subtree,
            shape=self.shape,
            corners=self._corners,
            wetness=self.wetness,
            outside=self.outside,
            points=forest.flat[0],
            cell_points=forest.flat[1],
            **self._scratch,
            **{name: getattr(forest, name) for name in _FOREST_ARRAYS.split()},
        )

    def _measure(self) -> None:
        x0, x1, y0, y1 = self.forest.roots.box
        diameter = self.earth.metres * math.hypot(x1 - x0, y1 - y0)
        self.call("measure", self.forest.roots.signed_areas, diameter)

    def _allocate(self, cells: int, vertices: int) -> None:
        self._room = cells, vertices
        modes, ends, faces = self.modes, self.degree + 1, _most_faces(cells)
        rows = _Arena((340 + 160 * modes) * cells + 128 * vertices + 2**20).rows
        self.state, self.trial = rows(3 * modes, cells), rows(3 * modes, cells)
        self.spare = rows(3 * modes, cells * (self.degree == 3))
        self.ground, self._spare_ground = (rows(self.variant.ground_rows, cells) for _ in range(2))
        self._subtree, self._spare_subtree = rows(1, cells, np.int32), rows(1, cells, np.int32)
        self.shape, self.wetness = rows(9 + self.variant.sphere, cells), rows(6, cells)
        self._corners = rows(4 * modes, cells)
        self._scratch = {
            "first_face": rows(1, cells // CHUNK + 2, np.int32),
            "face_side": rows(1, faces, np.int32),
            "face_shape": rows(3, faces),
            "face_corners": rows(2 * ends, faces, np.int32),
            "side_fluxes": rows(3 * ends, cells, np.uint16),
            "fluxes": rows(8 * ends, FACES),
            "pools": rows(3, cells),
            "has_pool": rows(1, cells, np.uint8),
            "at_vertices": rows(vertices, 16 if self.degree > 1 else 8),
        }


def require_memory(team: Team, cells: int, degree: int) -> None:
    """Refuses a grid that would not fit, before the system kills the process without a word."""
    needed = cells * _BYTES_PER_CELL[degree]
    if needed > team.memory:
        raise InputError(
            f"a grid of {cells:.3g} cells needs {needed / 1e9:.3g} GB, and this run has "
            f"{team.memory / 1e9:.3g} GB; lower the levels, or use more machines"
        )


def _most_faces(cells: int) -> int:
    """One for each side, and a block more, into which the sweep looks ahead."""
    return 3 * cells + 64


def _padded(size: int) -> int:
    """A row length of an odd number of cache lines, so that rows do not evict each other."""
    return int(size * _HEADROOM) // 16 * 16 + 24


class _Arena:
    """Zeroed arrays on huge pages, since a sweep reads dozens of rows at once.

    Memory that is never touched costs nothing, so `size` may be generous.
    """

    def __init__(self, size: int) -> None:
        try:
            memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError from error
        with contextlib.suppress(AttributeError, OSError):  # not every system has them
            memory.madvise(mmap.MADV_HUGEPAGE)
        self._free = np.frombuffer(memory, np.uint8)

    def rows(self, count: int, length: int, dtype: type = np.float64) -> np.ndarray:
        """An array that starts on a cache line."""
        size = count * length * np.dtype(dtype).itemsize
        array, self._free = self._free[:size], self._free[-(-size // 64) * 64 :]
        return array.view(dtype).reshape(count, length)
