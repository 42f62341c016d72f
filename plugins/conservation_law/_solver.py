"""What a scalar law and a system share: limited DG on a grid that follows the solution."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from fractions import Fraction

import firedrake as fd
import numpy as np

from samoa_fd import InputError, SierpinskiGrid, toolkit
from samoa_fd.toolkit import Forest

from ._adaptation import Adapter
from ._stepping import take_step
from ._workspace import Law, Workspace

_ADAPT_EVERY = (4, 6, 10)  # by degree: the steps in which a wave crosses one ring of cells
_FINEST_CELLS = (2**17, 2**16, 2**15)  # by degree: a uniform grid at the default `max_level`
_VERSION = 1  # of the exported state


class Solver(toolkit.Simulation):
    """The base class of `ConservationLaw` and `ConservationSystem`, which describe the arguments.

    `names` are those of the components, followed by those of any outputs.
    """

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
            raise InputError(
                f"`cfl` must be at most 1, the limit of stability, but is {cfl}; lower it"
            )
        tolerance = toolkit.within("tolerance", tolerance, 0, open=True)
        every = _ADAPT_EVERY[degree] if adapt_every is None else adapt_every
        super().__init__(grid, toolkit.whole("`adapt_every`", every, 0))
        chosen = toolkit.level_range(forest, *levels, _FINEST_CELLS[degree], bool(every))
        self.min_level, self.max_level = chosen
        self.main_field, self._names, self._cfl = names[0], list(names), cfl
        self._probed = 0  # the index in `names` of what `values_at` evaluates
        self._inflows = [Fraction(0)] * law.components  # exact, since floats drop small terms
        work = self._work = Workspace(law, degree)
        fewest = len(forest.roots.cell_vertices) * 2**self.min_level
        toolkit.require_memory(forest.team, fewest, work.bytes_per_cell)
        self._adapter = Adapter(work, chosen, tolerance, cfl * (every or _ADAPT_EVERY[degree]))
        self._adapter.fit(forest, self._set_initial_state)
        self.grid = toolkit.with_forest(grid, work.forest)

    @abstractmethod
    def _initial_at(self, points: np.ndarray) -> np.ndarray:
        """The initial state (..., components) at points (..., 2)."""

    def mass(self) -> float:
        """The integral of u over the domain, or of a system's first component."""
        return self._integral(0)

    def adapt(self, marks: fd.Function | None = None) -> None:
        """Adapts the grid, and transfers the solution by a limited L² projection.

        `step` calls it every `adapt_every` steps. The integral of each component is kept.

        Parameters
        ----------
        marks : firedrake.Function, optional
            Whole numbers in DG0 on `grid.mesh`. A mark k > 0 bisects its cell k times, k < 0
            allows -k coarsenings, and 0 keeps the cell, all within `min_level` and `max_level`.
            By default the grid adapts to the jumps of the solution between cells.

        Raises
        ------
        InputError
            If the marks are not whole numbers, or the new grid would not fit in memory.
        """
        try:
            if marks is None:
                self._adapter.adapt(self.time)
            else:
                target = toolkit.target_levels(self.grid, marks, self.min_level, self.max_level)
                self._adapter.adapt_to_levels(target, self.time)
        finally:  # if a round is refused for lack of memory, the earlier rounds have happened
            self.grid = toolkit.with_forest(self.grid, self._work.forest)

    def take_step(self, until: float) -> None:
        work = self._work
        self.time = take_step(work, self.time, until, self._cfl)
        for component, inflows in enumerate(work.inflows.T):
            self._inflows[component] += Fraction(work.forest.team.total(inflows))
        self.inflow = float(self._inflows[0])

    def values_at(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        modes, coefficients = self._work.basis.at(weights), self._work.owned[cells]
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
        return toolkit.State({"conserved": work.owned}, scalars)

    def import_state(self, grid: SierpinskiGrid, state: toolkit.State) -> None:
        work, scalars, knots = self._work, state.scalars, self._work.law.knots
        if scalars["version"] > _VERSION:
            raise InputError(
                f"the checkpoint's state has format version {scalars['version']}, and this "
                f"samoa-fd reads up to {_VERSION}; load it with the newer samoa-fd that wrote it"
            )
        if scalars["degree"] != work.degree:
            raise InputError(
                f"the checkpoint has degree {scalars['degree']} and this run has degree "
                f"{work.degree}; run with degree {scalars['degree']}"
            )
        saved = _equations_in_words(bool(scalars["bounds"]), len(scalars["peaks"]))
        if saved != (present := _equations_in_words(bool(knots), work.law.components)):
            raise InputError(
                f"the checkpoint is of {saved} and this run solves {present}; load it into a "
                "simulation of the equations that wrote it"
            )
        if knots and scalars["bounds"] != knots.ends:
            knots.tabulate(*scalars["bounds"])
        work.allocate(toolkit.forest_of(grid))
        work.owned[...] = state.arrays["conserved"]
        work.update_ghosts(work.state)
        self.grid, self._adapter.peaks = grid, np.array(scalars["peaks"])
        self._inflows = [Fraction(each) for each in scalars["inflows"]]

    def _integral(self, component: int) -> float:
        work = self._work
        return work.forest.team.total(work.owned[:, component, 0] * work.areas)

    def _with_outputs(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The components and then the outputs (..., names), from states (..., components)."""
        return states

    def _at_nodes(self) -> np.ndarray:
        """The components and the outputs at the basis's nodes, as (nodes, cells, names)."""
        basis, corners = self._work.basis, self._work.forest.corners()
        points = toolkit.combine(basis.nodes, corners.swapaxes(0, 1))
        return self._with_outputs(points, basis.at_nodes(self._work.owned.transpose(2, 0, 1)))

    def _function(self, name: str, chosen: int | slice) -> fd.Function:
        """A DG Function of one of the `names` by its index, or a vector of a slice of them."""
        nodal = toolkit.Nodal(self.grid, self._work.basis)
        values = self._at_nodes().transpose(2, 0, 1)[chosen]
        return nodal.write(nodal.function(len(values) * (values.ndim - 2), name), values)

    def _set_initial_state(self, forest: Forest) -> None:
        """Projects the initial data onto a forest, and limits them."""
        work = self._work
        work.allocate(forest)
        with forest.team.together():
            samples = self._initial_at(work.basis.sample_points(forest.corners()))
        if work.law.knots:
            high, minus_low = forest.team.max([s.max(initial=-np.inf) for s in (samples, -samples)])
            work.law.knots.widen(-minus_low, high, margin=0)
        with np.errstate(all="ignore"):
            for component in range(work.law.components):
                work.owned[:, component] = work.basis.project(samples[..., component]).T
        work.set_time(0.0)
        if not work.limit(work.state, 0.0, is_trial=False):
            problem = ", or a quantity of `positive` is not above 0," * bool(work.law.positives)
            raise InputError(
                f"`initial` is not finite{problem} {work.failure_location()}; give a state there "
                "that is finite and that the equations admit"
            )


def _equations_in_words(is_scalar: bool, components: int) -> str:
    return "a scalar law" if is_scalar else f"a {components}-component system"
