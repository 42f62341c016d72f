"""The pressure equation, -div(mobility K (grad p + density g e_y)) = wells.

It is the hybridised mixed method of lowest order, whose unknowns on the edges are those of the
Crouzeix-Raviart element (Marini 1985). Each cell's fluxes add up to its wells' rate.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import OptionsManager, get_external_packages

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import numbering_of

from ._boundaries import Boundaries, on_sides
from ._cells import Cells
from ._wells import Connections

_DIRECT: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
# Each grid needs a new ordering, and MUMPS's own choice takes up to four times as long as the rest
# of the first solve. Approximate minimum fill (2) is quick, and no worse to factor.
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
# It is serial and only for Cholesky's factors, but takes half to three quarters of MUMPS's time.
_CHOLMOD = {"pc_factor_mat_solver_type": "cholmod"}
_MAX_IMBALANCE = 1e-5  # summed over the cells, relative to all fluxes and loads
# Any residual in a cell's fluxes becomes an error in the water's volume, so the tolerance is tight.
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_max_it": 5000}
# At high contrast, aggregates must not cross weak connections, and the eigenvalue estimates of the
# default Chebyshev smoother fail.
_GAMG = {
    "pc_gamg_threshold": 0.05,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}


@dataclass(frozen=True, eq=False)
class Flow:
    """The result of a pressure solve, on this rank's cells."""

    pressure: np.ndarray  # (cells, 3) at the sides' middles, in Pa
    flux: np.ndarray  # (cells, 3) out through each side, in m³/s
    rates: np.ndarray  # into the rock at each of the wells' connections, in m³/s
    mobility: np.ndarray  # (cells,): the total mobility that was used, in 1/(Pa s)
    dissipation: np.ndarray  # (cells, 2): the viscous dissipation of the flow along x and y, in W


def _solver_options(given: Mapping[str, Any], prefix: str | None, ranks: int) -> dict[str, Any]:
    """The given options, over defaults that suit the preconditioner which they choose."""
    kind = OptionsManager(dict(given), prefix).parameters.get("pc_type", "cholesky")
    if kind not in ("cholesky", "lu"):
        defaults = _ITERATIVE | (_GAMG if kind == "gamg" else {})
    elif kind == "cholesky" and ranks == 1 and "cholmod" in get_external_packages():
        defaults = _DIRECT | _CHOLMOD
    else:
        defaults = _DIRECT | _MUMPS
    return {"mat_type": "aij", **defaults, **given}


class Pressure:
    """The pressure solver on one grid. All ranks make it and call it together."""

    def __init__(
        self,
        grid: SierpinskiGrid,
        cells: Cells,
        connections: Connections,
        boundaries: Boundaries,
        parameters: Mapping[str, Any],
        prefix: str | None,
    ) -> None:
        self._cells, self._connections, self._boundaries = cells, connections, boundaries
        self._numbering, mesh = numbering_of(grid), grid.mesh
        space = fd.FunctionSpace(mesh, "CR", 1, variant="point")  # values, not scaled moments
        self._p, self._dirichlet, self._load = (
            fd.Function(space),
            fd.Function(space),
            fd.Cofunction(space.dual()),
        )
        self._coefficients = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3))
        along_x, along_y, well_term = self._coefficients
        p, q = fd.TrialFunction(space), fd.TestFunction(space)
        # The one-point rule ties a well to the mean pressure of its cell.
        form = (
            along_x * p.dx(0) * q.dx(0) + along_y * p.dx(1) * q.dx(1) + well_term * p * q
        ) * fd.dx(degree=0)
        self._bcs = (
            [fd.DirichletBC(space, self._dirichlet, tuple(boundaries.pressure))]
            if boundaries.pressure
            else []
        )
        problem = fd.LinearVariationalProblem(form, self._load, self._p, self._bcs)
        options = _solver_options(parameters, prefix, cells.team.size)
        self._solver = fd.LinearVariationalSolver(
            problem, solver_parameters=options, options_prefix=prefix
        )

    def solve(self, mobility: np.ndarray, weight: np.ndarray, time: float) -> Flow:
        """Solves for each cell's total `mobility`, in 1/(Pa s), with the boundary data at `time`.

        `weight` is each cell's density times gravity, in Pa/m.
        """
        cells, wells, team = self._cells, self._connections, self._cells.team
        conductivity = cells.rock.permeability * (mobility * cells.thickness)[:, None]
        dirichlet_sides, dirichlet = on_sides(self._boundaries.pressure, cells, time)
        inflow_sides, speed = on_sides(self._boundaries.inflow, cells, time)
        lengths = np.linalg.norm(cells.normals.reshape(-1, 2)[inflow_sides], axis=1)
        inflow = speed * lengths * cells.thickness
        # Only differences drive the flow, and rounding is smaller without their common part.
        given = np.concatenate([dirichlet, wells.pressure[wells.has_pressure]])
        datum = team.min(given.min(initial=np.inf))
        datum = datum if np.isfinite(datum) else 0.0

        conductance, fixed = wells.conductance(mobility), wells.fixed_rates(mobility)
        well_term = wells.by_cell(conductance)
        source = wells.by_cell(fixed + conductance * (wells.pressure - datum))
        load = source[:, None] / 3 - (conductivity[:, 1] * weight)[:, None] * cells.normals[..., 1]
        load.flat[inflow_sides] += inflow
        anchored = np.concatenate([dirichlet_sides // 3, wells.cell[wells.has_pressure]])
        references = self._reference_cells(
            anchored, np.concatenate([inflow_sides // 3, wells.cell]), np.append(inflow, fixed)
        )
        well_term[references] += conductivity[references].mean(axis=1)

        values = np.zeros((cells.count, 3))
        values.flat[dirichlet_sides] = dirichlet - datum
        pressure = self._solve_system(
            np.column_stack([conductivity, well_term / cells.areas]), load, values, time
        )
        mean = pressure.mean(axis=1)
        rates = fixed + conductance * (wells.pressure - datum - mean[wells.cell])
        potential_gradient = cells.gradient(pressure - mean[:, None]) + weight[:, None] * [0, 1]
        flux = wells.by_cell(rates)[:, None] / 3 - np.einsum(
            "ckd,cd->ck", cells.normals, conductivity * potential_gradient
        )
        flux = self._single_valued(flux, conductivity, dirichlet_sides)
        flux.flat[inflow_sides] = -inflow
        self._check_balance(flux, wells.by_cell(rates), abs(load).sum(axis=1), time)
        if not team.any(len(anchored)):
            datum = -team.total(mean * cells.areas) / team.total(cells.areas)
        dissipation = conductivity * potential_gradient**2 * cells.areas[:, None]
        return Flow(pressure + datum, flux, rates, mobility, dissipation)

    def _solve_system(
        self, coefficients: np.ndarray, load: np.ndarray, dirichlet: np.ndarray, time: float
    ) -> np.ndarray:
        """Solves the linear system. `load`, `dirichlet` and the result are (cells, 3), by side."""
        numbering, age = self._numbering, self._cells.age
        by_age = age.argsort(axis=1)
        # In SI units the entries are so small that PETSc would take them for zero pivots.
        unit = self._cells.team.max(coefficients[:, :2].max(initial=0)) / 1e4
        coefficients, load = coefficients / unit, load / unit
        numbering.set_coefficients(self._coefficients, coefficients[:, None])
        numbering.set_sums(self._load, np.take_along_axis(load, by_age, axis=1))
        numbering.set_coefficients(self._dirichlet, np.take_along_axis(dirichlet, by_age, axis=1))
        self._p.zero()
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            raise SimulationError(
                f"the pressure solve at t = {time:.9g} s failed ({' '.join(str(error).split())}); "
                "try other solver options, or none"
            ) from None
        return np.take_along_axis(numbering.coefficients(self._p), age, axis=1)

    def _check_balance(
        self, flux: np.ndarray, rates: np.ndarray, load: np.ndarray, time: float
    ) -> None:
        """Checks the fluxes, since a solver that is told not to iterate reports no failure."""
        team = self._cells.team
        imbalance = team.total(abs(flux.sum(axis=1) - rates))
        allowed = _MAX_IMBALANCE * (team.total(abs(flux)) + team.total(load))
        if not imbalance <= allowed:
            raise SimulationError(
                f"the pressure solve at t = {time:.9g} s left cells whose fluxes do not balance, "
                f"by {imbalance:.3g} m³/s in all where {allowed:.3g} is allowed; tighten the "
                "solver's options, or give none"
            )

    def _single_valued(
        self, flux: np.ndarray, conductivity: np.ndarray, dirichlet_sides: np.ndarray
    ) -> np.ndarray:
        """Gives each edge one flux, since those of its two cells differ by rounding.

        The less permeable cell's flux has the smaller rounding error, and gets the greater weight.
        """
        cells, own = self._cells, conductivity.max(axis=1)
        neighbours = cells.across_sides(own)
        agreed = (neighbours * flux - own[:, None] * cells.across_sides(flux)) / (
            neighbours + own[:, None]
        )
        agreed.flat[dirichlet_sides] = flux.flat[
            dirichlet_sides
        ]  # the rest of the boundary is closed
        return agreed

    def _reference_cells(
        self, anchored: np.ndarray, sources: np.ndarray, rates: np.ndarray
    ) -> Sequence[int]:
        """The cells of this rank that fix the pressure, to remove the matrix's null space.

        Each connected part of the domain without a given pressure gets one, its most permeable
        cell. The part's `rates`, which enter at the cells `sources`, must balance, so no fluid
        flows through that cell's tie. `anchored` are the cells that have a given pressure.
        """
        forest, team = self._cells.forest, self._cells.team
        islands = forest.roots.islands
        island, references = islands[forest.root], []
        is_anchored = team.max(np.bincount(island[anchored], minlength=islands.max() + 1))
        for number in np.intersect1d(np.flatnonzero(is_anchored == 0), islands):
            own = rates[island[sources] == number]
            if abs(net := team.total(own)) > 1e-10 * team.total(abs(own)):
                raise InputError(
                    f"the rates add up to {net:.6g} m³/s with no pressure given, and the fluids "
                    "are incompressible; balance them, or give a side or a well a pressure"
                )
            permeability = np.where(island == number, self._cells.rock.permeability.min(axis=1), 0)
            best = team.gather(np.array([permeability.max(initial=0)])).argmax()
            references += [int(permeability.argmax())] if best == team.rank else []
        return references
