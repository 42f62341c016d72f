"""The state on a forest, and the compiled sweeps over it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd.toolkit import Forest, Library, ModalBasis, Round, require_memory

from ._boundaries import Boundaries
from ._code import Code
from ._knots import Knots
from ._tables import tables

FLUXES = ("central", "rusanov", "upwind", "godunov")  # as in layout.h
_ROUNDING = 1e-14  # of the bounds' size


@dataclass(frozen=True)
class Law:
    """An equation as the sweeps take it. A scalar's has `knots`."""

    code: Code
    components: int
    numerical_flux: str
    boundaries: Boundaries
    positives: int = 0
    knots: Knots | None = None

    @property
    def is_steady(self) -> bool:
        """Whether the flux is the same at all places and times."""
        return not self.code.uses["flux"] & {"x", "t"}

    @property
    def keeps_bounds(self) -> bool:
        """Whether the scheme has a maximum principle. If not, the bounds follow the means."""
        return self.is_steady and self.numerical_flux != "central" and not self.boundaries.has_wall

    @property
    def changes(self) -> bool:
        """With time."""
        return self.boundaries.change or any("t" in each for each in self.code.uses.values())


class Workspace:
    """`state` is the solution with its ghosts, and `trial` the room for the next one.

    Ranks call the methods that change the forest or settle a state together.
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
            STEADY=law.is_steady,
            PLACED=any("x" in uses for name, uses in law.code.uses.items() if name != "initial"),
            SOURCE=self._has_source,
        )
        self._constants = law.code.constants()
        self._knots = law.knots or Knots()
        self.bytes_per_cell = 500 + 64 * law.components * self.basis.modes

    @property
    def own(self) -> np.ndarray:
        """The coefficients (cells, components, modes) without the ghosts."""
        return self.state[: self.forest.num_cells]

    def call(self, name: str, *arguments: Any) -> Any:
        return self._sweeps.call(name, self._struct, *arguments)

    def evaluate(self, which: int, width: int, x: Any, u: Any, time: float) -> np.ndarray:
        """One of the `pointwise` functions (..., width) at places (..., 2) and states (..., n)."""
        shape = np.broadcast_shapes(np.shape(x)[:-1], np.shape(u)[:-1])
        rows, out = np.empty((*shape, 2 + self.law.components)), np.empty((*shape, width))
        rows[..., :2], rows[..., 2:] = x, u
        count = math.prod(shape)
        self._sweeps.call("evaluate", self._constants, which, rows, count, time, width, out)
        return out

    def read_constants(self) -> None:
        """Catches up with changes to the user's Constants."""
        if self._constants.size and ((now := self.law.code.constants()) != self._constants).any():
            self._constants[:] = now
            if knots := self.law.knots:
                knots.lay(knots.low, knots.high, knots.low, knots.high)

    def set_time(self, time: float) -> None:
        """Brings the boundaries to a time."""
        if (given := self.law.boundaries.set_time(time)) and self.law.knots:
            self.law.knots.widen(*given)

    def start_on(self, forest: Forest) -> None:
        """Takes up any forest, with a state that is still to be written."""
        require_memory(forest.team, int(forest.offsets[-1]), self.bytes_per_cell)
        shared, components, boundaries = (
            forest.shared_edges,
            self.law.components,
            self.law.boundaries,
        )
        self.forest, self.areas, cells = forest, forest.areas(), forest.num_cells
        self._bordering, sides = np.divmod(forest.edge_sides[shared.numbers, 0], 3)
        size, (points, cell_points) = cells + len(sides), forest.flat
        self.state, self.trial = (np.empty((size, components, self.basis.modes)) for _ in range(2))
        corners = np.empty((size, 3, 2))
        points.take(cell_points, axis=0, out=corners[:cells], mode="clip")
        self.share(corners)
        boundaries.attach(forest, self.degree, components)
        self._ranges = np.empty((len(forest.points), components, 4))
        self.gains = np.empty((len(boundaries.kinds) + cells * self._has_source, components))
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
            given=boundaries.states,
            fluxes=np.empty((size, 3, self.degree + 1, components)),
            speeds=np.empty((size, 3, self.degree + 1)),
            ranges=self._ranges,
            gains=self.gains,
            bounds=self._knots.bounds,
            knots_before=self._knots.before,
            knots=self._knots.table,
        )
        ghost_sides = shared.swap(sides) + 3 * (shared.ranks < forest.team.rank)
        self.call("measure", forest.edge_sides, ghost_sides.astype(np.int32))

    def move_to(self, change: Round, time: float) -> None:
        """Carries the state through one round of adaptation, and limits it."""
        source, new = change.source, change.forest
        old = self.own if source is self.forest else self.forest.carried(self.own, source)
        self.start_on(new)
        keys = source.level, change.origin, new.level, new.path, new.num_cells
        self._sweeps.call("transfer", np.ascontiguousarray(old), *keys, self.state)
        self.settle(self.state, time, is_trial=False)

    def share(self, values: np.ndarray) -> None:
        """Fills the ghosts' rows."""
        if len(self._bordering):
            values[self.forest.num_cells :] = self.forest.shared_edges.swap(values[self._bordering])

    def survey(
        self, state: np.ndarray, time: float, fills: bool = True
    ) -> tuple[float, float] | None:
        """Finds the ranges at the vertices. Returns that of the means, unless a cell is faulty."""
        found = np.zeros(3)
        self._faulty = self.call("survey", state, time, fills, found)
        found[2] = self._faulty >= 0
        high, minus_low, has_fault = self.forest.team.max(found).tolist()
        if has_fault:
            return None
        if fills:
            self.forest.shared_vertices.maximise(self._ranges)
        return -minus_low, high

    def settle(self, state: np.ndarray, time: float, is_trial: bool = True) -> bool:
        """Limits a state and fills its ghosts, unless it is faulty or a trial out of bounds."""
        if (means := self.survey(state, time, self.degree > 0)) is None:
            return False
        if (knots := self.law.knots) and not self.law.keeps_bounds:
            knots.widen(*means)
        elif knots and is_trial:
            slack = _ROUNDING * max(-knots.low, knots.high)
            if means[0] < knots.low - slack or means[1] > knots.high + slack:
                return False
        self.call("limit", state, time)
        self.share(state)
        return True

    def faulty_place(self) -> str:
        """In words, where the last survey found a fault, or else where the state is greatest."""
        sizes, mine = abs(self.own[:, 0, 0]), (0, 0.0, 0.0, 0.0)
        if len(sizes):
            cell = self._faulty if self._faulty >= 0 else int(np.nan_to_num(sizes).argmax())
            centre = self.forest.corners()[cell].mean(axis=0)
            mine = (1 + (self._faulty >= 0), np.nan_to_num(sizes[cell]), *centre)
        return "near x = {2:.6g}, y = {3:.6g}".format(*max(self.forest.team.comm.allgather(mine)))


@functools.cache
def _sweeps(functions: str, **defines: int) -> Library:
    header, *sources = (
        Path(__file__).with_name(name)
        for name in ("layout.h", "riemann.c", "stage.c", "limiter.c", "adapt.c")
    )
    return Library(header, functions, *sources, **defines, **tables(ModalBasis(defines["DEGREE"])))
