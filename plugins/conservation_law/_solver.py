"""What a scalar law and a system share: limited DG on a grid that follows the solution."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from fractions import Fraction

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Forest

from ._adapter import Adapter
from ._stepping import take_step
from ._workspace import Law, Workspace

_ADAPT_EVERY = (4, 6, 10)  # by degree: steps in which a wave crosses one ring of cells
_FINEST_CELLS = (2**17, 2**16, 2**15)
_VERSION = 1  # of the exported state


class Solver(toolkit.Simulation):
    """`names` are those of the components, and then of the further outputs."""

    def __init__(
        self,
        grid: SierpinskiGrid,
        law: Law,
        names: Sequence[str],
        degree: int,
        cfl: float,
        levels: tuple[int | None, int | None],
        adapt_every: int | None,
        tolerance: float,
    ) -> None:
        forest, degree = toolkit.forest_of(grid), toolkit.whole("`degree`", degree, 0, 2)
        if toolkit.within("cfl", cfl, 0, open=True) > 1:
            raise InputError(f"`cfl` must be at most 1, the limit of stability, not {cfl}")
        tolerance = toolkit.within("tolerance", tolerance, 0, open=True)
        every = _ADAPT_EVERY[degree] if adapt_every is None else adapt_every
        super().__init__(grid, toolkit.whole("`adapt_every`", every, 0))
        chosen = toolkit.level_range(forest, *levels, _FINEST_CELLS[degree], bool(every))
        self.min_level, self.max_level = chosen
        self.main_field, self._names, self._cfl = names[0], list(names), cfl
        self._probed = 0
        self._inflows = [Fraction(0)] * law.components  # floats would drop small changes
        work = self._work = Workspace(law, degree)
        fewest = len(forest.roots.cell_vertices) * 2**self.min_level
        toolkit.require_memory(forest.team, fewest, work.bytes_per_cell)
        self._adapter = Adapter(work, chosen, tolerance, cfl * (every or _ADAPT_EVERY[degree]))
        self._adapter.fit(forest, self._pour)
        self.grid = toolkit.with_forest(grid, work.forest)

    @abstractmethod
    def _initial_at(self, points: np.ndarray) -> np.ndarray:
        """The initial state (..., components) at points (..., 2)."""

    def mass(self) -> float:
        """The integral of the first component."""
        return self._integral(0)

    def adapt(self, marks: fd.Function | None = None) -> None:
        """Adapts to the solution, or by marks as `SierpinskiGrid.adapted` takes them."""
        try:
            if marks is None:
                self._adapter.follow(self.time)
            else:
                target = toolkit.target_levels(self.grid, marks, self.min_level, self.max_level)
                self._adapter.follow_marks(target, self.time)
        finally:  # a round that is refused leaves those before it in force
            self.grid = toolkit.with_forest(self.grid, self._work.forest)

    def take_step(self, until: float) -> None:
        work = self._work
        self.time = take_step(work, self.time, until, self._cfl)
        for component, gains in enumerate(work.gains.T):
            self._inflows[component] += Fraction(work.forest.team.total(gains))
        self.inflow = float(self._inflows[0])

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        modes, coefficients = self._work.basis.at(weights), self._work.own[cells]
        states = sum(modes[:, m, None] * coefficients[..., m] for m in range(modes.shape[1]))
        return self._with_outputs(points, np.asarray(states))[:, self._probed]

    def snapshot(self) -> Mapping[str, np.ndarray]:
        return dict(zip(self._names, self._at_nodes()[:3].T, strict=True))

    def export_state(self) -> toolkit.State:
        work, knots = self._work, self._work.law.knots
        scalars = {
            "version": _VERSION,
            "degree": work.degree,
            "peaks": self._adapter.peaks.tolist(),
            "inflows": [str(each) for each in self._inflows],
            "bounds": knots and knots.ends,
        }
        return toolkit.State({"conserved": work.own}, scalars)

    def import_state(self, grid: SierpinskiGrid, state: toolkit.State) -> None:
        work, scalars, knots = self._work, state.scalars, self._work.law.knots
        if scalars["version"] > _VERSION:
            raise InputError("it is from a newer samoa-fd; use that")
        if scalars["degree"] != work.degree:
            raise InputError(f"it has degree {scalars['degree']}, not {work.degree}; keep that")
        if len(scalars["peaks"]) != work.law.components or bool(scalars["bounds"]) != bool(knots):
            raise InputError("it is of another system of equations; keep that")
        if knots and scalars["bounds"] != knots.ends:
            knots.lay(*scalars["bounds"])
        work.start_on(toolkit.forest_of(grid))
        work.own[...] = state.arrays["conserved"]
        work.share(work.state)
        self.grid, self._adapter.peaks = grid, np.array(scalars["peaks"])
        self._inflows = [Fraction(each) for each in scalars["inflows"]]

    def _integral(self, component: int) -> float:
        work = self._work
        return work.forest.team.total(work.own[:, component, 0] * work.areas)

    def _with_outputs(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Values (..., names) from states (..., components)."""
        return states

    def _at_nodes(self) -> np.ndarray:
        """Values (nodes, cells, names)."""
        basis, corners = self._work.basis, self._work.forest.corners()
        points = toolkit.combine(basis.nodes, corners.swapaxes(0, 1))
        return self._with_outputs(points, basis.at_nodes(self._work.own.transpose(2, 0, 1)))

    def _function(self, name: str, chosen: int | slice) -> fd.Function:
        nodal = toolkit.Nodal(self.grid, self._work.basis)
        values = self._at_nodes().transpose(2, 0, 1)[chosen]
        return nodal.write(nodal.function(len(values) * (values.ndim - 2), name), values)

    def _pour(self, forest: Forest) -> None:
        """Projects the initial data onto a forest, and limits them."""
        work = self._work
        work.start_on(forest)
        with forest.team.together():
            samples = self._initial_at(work.basis.sample_points(forest.corners()))
        if work.law.knots:
            high, minus_low = forest.team.max([s.max(initial=-np.inf) for s in (samples, -samples)])
            work.law.knots.widen(-minus_low, high, margin=0)
        with np.errstate(all="ignore"):
            for component in range(work.law.components):
                work.own[:, component] = work.basis.project(samples[..., component]).T
        work.set_time(0.0)
        if not work.settle(work.state, 0.0, is_trial=False):
            problem = ", or a quantity of `positive` is not above 0," * bool(work.law.positives)
            raise InputError(f"`initial` is not finite{problem} {work.faulty_place()}")
