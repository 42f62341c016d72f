"""The state on a forest, and the compiled sweeps over it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.toolkit import (
    VERTEX_BOUNDS,
    Forest,
    Library,
    ModalBasis,
    Round,
    require_memory,
    transfer_modes,
)

from ._boundaries import Boundaries
from ._codegen import Code
from ._knots import Knots
from ._tables import tables

FLUXES = ("central", "rusanov", "upwind", "godunov")  # as in layout.h
_ROUNDING = 1e-14  # by which a mean may leave the bounds, relative to their magnitude


@dataclass(frozen=True)
class Law:
    """An equation as the sweeps take it.

    `positives` is the number of a system's quantities that must stay positive. Only a scalar law
    has `knots`.
    """

    code: Code
    components: int
    numerical_flux: str
    boundaries: Boundaries
    positives: int = 0
    knots: Knots | None = None

    @property
    def is_autonomous(self) -> bool:
        """Whether the flux depends on u alone, and not on position or time."""
        return not self.code.uses["flux"] & {"x", "t"}

    @property
    def has_maximum_principle(self) -> bool:
        """Whether the scheme has a maximum principle. If not, the bounds widen with the means."""
        return (
            self.is_autonomous and self.numerical_flux != "central" and not self.boundaries.has_wall
        )

    @property
    def varies_in_time(self) -> bool:
        """Whether any boundary data or any of the user's functions depend on time."""
        return self.boundaries.vary_in_time or any("t" in each for each in self.code.uses.values())


class Workspace:
    """The arrays of the solver on one forest, and the calls of the sweeps in C.

    `state` holds the solution's coefficients, with the ghost cells' after this rank's own. `trial`
    has the same shape, and receives the stages of a step. All ranks call together the methods that
    change the forest, find ranges or limit a state.
    """

    def __init__(self, law: Law, degree: int) -> None:
        self.law, self.degree, self.basis = law, degree, ModalBasis(degree)
        self._has_source = "source" in law.code.uses
        self._sweeps = _sweeps(
            law.code.text,
            DEGREE=degree,
            COMPONENTS=law.components,
            POSITIVES=law.positives,
            SCALAR=law.knots is not None,
            AUTONOMOUS=law.is_autonomous,
            USES_X=any("x" in uses for name, uses in law.code.uses.items() if name != "initial"),
            HAS_SOURCE=self._has_source,
        )
        self._constants = law.code.constants()
        self._knots = law.knots or Knots()
        self.bytes_per_cell = 500 + 64 * law.components * self.basis.modes

    @property
    def owned(self) -> np.ndarray:
        """The coefficients (cells, components, modes) without the ghosts."""
        return self.state[: self.forest.num_cells]

    def call(self, name: str, *arguments: Any) -> Any:
        """Calls a C function whose first argument is the struct `Work`."""
        return self._sweeps.call(name, self._struct, *arguments)

    def evaluate(self, which: int, width: int, x: Any, u: Any, time: float) -> np.ndarray:
        """The user's function `which` (..., width) at points (..., 2) and states (..., n)."""
        shape = np.broadcast_shapes(np.shape(x)[:-1], np.shape(u)[:-1])
        rows, out = np.empty((*shape, 2 + self.law.components)), np.empty((*shape, width))
        rows[..., :2], rows[..., 2:] = x, u
        count = math.prod(shape)
        self._sweeps.call("evaluate", self._constants, which, rows, count, time, width, out)
        return out

    def read_constants(self) -> None:
        """Reads the user's Constants, and tabulates a scalar's flux anew if they have changed."""
        if self._constants.size and ((now := self.law.code.constants()) != self._constants).any():
            self._constants[:] = now
            if knots := self.law.knots:
                knots.tabulate(knots.low, knots.high, knots.low, knots.high)

    def set_time(self, time: float) -> None:
        """Evaluates the boundary data at a time, and widens a scalar's bounds to include them."""
        if (given := self.law.boundaries.set_time(time)) and self.law.knots:
            self.law.knots.widen(*given)

    def allocate(self, forest: Forest) -> None:
        """Allocates the arrays for a forest. The caller must then fill `state`."""
        require_memory(forest.team, int(forest.offsets[-1]), self.bytes_per_cell)
        shared = forest.shared_edges
        components, boundaries = self.law.components, self.law.boundaries
        self.forest, self.areas, cells = forest, forest.areas(), forest.num_cells
        self._sent_cells, sides = np.divmod(forest.edge_sides[shared.numbers, 0], 3)
        size, (points, cell_points) = cells + len(sides), forest.flat
        self.state, self.trial = (np.empty((size, components, self.basis.modes)) for _ in range(2))
        corners = np.empty((size, 3, 2))
        points.take(cell_points, axis=0, out=corners[:cells], mode="clip")
        self.update_ghosts(corners)
        boundaries.attach(forest, self.degree, components)
        self._ranges = np.empty((len(forest.points), components, 4))
        self.inflows = np.empty((len(boundaries.kinds) + cells * self._has_source, components))
        self._struct = self._sweeps.struct(
            "Work",
            cells=cells,
            ghosts=len(sides),
            edges=len(forest.edge_sides),
            vertices=len(forest.points),
            boundary_count=len(boundaries.kinds),
            numerical_flux=FLUXES.index(self.law.numerical_flux),
            cell_vertices=forest.cell_vertices,
            boundary_edges=forest.boundary_edges,
            level=forest.level,
            corners=corners,
            areas=self.areas,
            constants=self._constants,
            normals=np.empty((size, 3, 2)),
            faces=np.empty((len(forest.edge_sides), 3), np.int32),
            kinds=boundaries.kinds,
            exterior_states=boundaries.states,
            fluxes=np.empty((size, 3, self.degree + 1, components)),
            speeds=np.empty((size, 3, self.degree + 1)),
            ranges=self._ranges,
            inflows=self.inflows,
            bounds=self._knots.bounds,
            knots_before=self._knots.before,
            knots=self._knots.table,
        )
        ghost_sides = shared.swap(sides) + 3 * (shared.ranks < forest.team.rank)
        self.call("set_up_edges", forest.edge_sides, ghost_sides.astype(np.int32))

    def transfer(self, change: Round, time: float) -> None:
        """Transfers the state through one round of adaptation, and limits it."""
        source, new = change.source, change.forest
        old = self.owned if source is self.forest else self.forest.carried(self.owned, source)
        self.allocate(new)
        transfer_modes(change, self.basis, old, self.state)
        self.limit(self.state, time, is_trial=False)

    def update_ghosts(self, values: np.ndarray) -> None:
        """Fills the ghost cells' rows from the ranks that own them."""
        if len(self._sent_cells):
            forest = self.forest
            values[forest.num_cells :] = forest.shared_edges.swap(values[self._sent_cells])

    def find_vertex_ranges(
        self, state: np.ndarray, time: float, with_ranges: bool = True
    ) -> tuple[float, float] | None:
        """Checks a state, and finds the ranges at the vertices if `with_ranges` is set.

        Returns the least and the greatest mean of the first component, or None if a cell on any
        rank is not finite or not admissible.
        """
        found = np.zeros(3)
        self._failed_cell = self.call("find_vertex_ranges", state, time, with_ranges, found)
        found[2] = self._failed_cell >= 0
        high, minus_low, has_failed = self.forest.team.max(found).tolist()
        if has_failed:
            return None
        if with_ranges:
            self.forest.shared_vertices.maximise(self._ranges)
        return -minus_low, high

    def limit(self, state: np.ndarray, time: float, is_trial: bool = True) -> bool:
        """Limits a state, updates its ghosts, and returns True; or rejects it and returns False.

        It rejects a state that is not finite or not admissible, and a trial step whose means
        break the maximum principle.
        """
        if (means := self.find_vertex_ranges(state, time, self.degree > 0)) is None:
            return False
        if (knots := self.law.knots) and not self.law.has_maximum_principle:
            knots.widen(*means)
        elif knots and is_trial:
            slack = _ROUNDING * max(-knots.low, knots.high)
            if means[0] < knots.low - slack or means[1] > knots.high + slack:
                return False
        self.call("limit", state, time)
        self.update_ghosts(state)
        return True

    def failure_location(self) -> str:
        """For a message: where the last check failed, or else where the solution is greatest."""
        sizes, mine = abs(self.owned[:, 0, 0]), (0, 0.0, 0.0, 0.0)
        if len(sizes):
            has_failed = self._failed_cell >= 0
            cell = self._failed_cell if has_failed else int(np.nan_to_num(sizes).argmax())
            centre = self.forest.corners()[cell].mean(axis=0)
            mine = (1 + has_failed, np.nan_to_num(sizes[cell]), *centre)
        return "near x = {2:.6g}, y = {3:.6g}".format(*max(self.forest.team.comm.allgather(mine)))


@functools.cache
def _sweeps(functions: str, **defines: int) -> Library:
    """The sweeps, compiled with the user's `functions` and the macros that layout.h lists."""
    header, *sources = (
        Path(__file__).with_name(name)
        for name in ("layout.h", "riemann.c", "stage.c", "limiter.c", "indicator.c")
    )
    return Library(
        header,
        VERTEX_BOUNDS,
        functions,
        *sources,
        **defines,
        **tables(ModalBasis(defines["DEGREE"])),
    )
