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

from samoa_fd import InputError, SierpinskiGrid, SimulationError
from samoa_fd.toolkit import numbering_of

from ._boundaries import Boundaries, on_sides
from ._cells import Cells
from ._wells import Connections

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# MUMPS takes longer to analyse a small matrix than PETSc to factor it.
_SMALL = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "qmd"}
_MOST_SMALL_CELLS = 40_000
_MOST_LOST = 1e-5  # of all fluxes
# Water that a cell's fluxes lose is lost for good, so an iteration must go far.
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_max_it": 5000}
# Aggregates must not cross weak links, and Chebyshev's bounds fail at high contrast.
_GAMG = {
    "pc_gamg_threshold": 0.05,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}


@dataclass(frozen=True, eq=False)
class Flow:
    pressure: np.ndarray  # (cells, 3) at the sides' middles, in Pa
    flux: np.ndarray  # (cells, 3) out through each side, in m³/s
    rates: np.ndarray  # into the rock, at each of the wells' connections
    mobility: np.ndarray  # with which it was solved
    power: np.ndarray  # (cells, 2): what friction takes along x and y, in W


def _solver_options(given: Mapping[str, Any], is_small: bool) -> dict[str, Any]:
    if given.get("pc_type", "cholesky") not in ("cholesky", "lu"):
        return {
            "mat_type": "aij",
            **_ITERATIVE,
            **(_GAMG if given["pc_type"] == "gamg" else {}),
            **given,
        }
    return {"mat_type": "aij", **_DIRECT, **(_SMALL if is_small else {}), **given}


class Pressure:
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
        space = fd.FunctionSpace(mesh, "CR", 1, variant="point")  # the default is scaled
        self._p, self._held, self._load = (
            fd.Function(space),
            fd.Function(space),
            fd.Cofunction(space.dual()),
        )
        self._coefficients = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3))
        along_x, along_y, to_wells = self._coefficients
        p, q = fd.TrialFunction(space), fd.TestFunction(space)
        # The one-point rule ties a well to the mean pressure of its cell.
        form = (
            along_x * p.dx(0) * q.dx(0) + along_y * p.dx(1) * q.dx(1) + to_wells * p * q
        ) * fd.dx(degree=0)
        self._bcs = (
            [fd.DirichletBC(space, self._held, tuple(boundaries.pressure))]
            if boundaries.pressure
            else []
        )
        problem = fd.LinearVariationalProblem(form, self._load, self._p, self._bcs)
        is_small = cells.team.size == 1 and cells.count <= _MOST_SMALL_CELLS
        options = _solver_options(parameters, is_small)
        self._solver = fd.LinearVariationalSolver(
            problem, solver_parameters=options, options_prefix=prefix
        )

    def solve(self, mobility: np.ndarray, weight: np.ndarray, time: float) -> Flow:
        """`weight` is each cell's density times gravity, in Pa/m."""
        cells, wells, team = self._cells, self._connections, self._cells.team
        ease = cells.rock.permeability * (mobility * cells.thickness)[:, None]
        held_sides, held = on_sides(self._boundaries.pressure, cells, time)
        fed_sides, speed = on_sides(self._boundaries.inflow, cells, time)
        fed = (
            speed
            * np.linalg.norm(cells.normals.reshape(-1, 2)[fed_sides], axis=1)
            * cells.thickness
        )
        # Only differences drive the flow, and rounding is smaller without their common part.
        given = np.concatenate([held, wells.pressure[wells.is_held]])
        datum = team.min(given.min(initial=np.inf))
        datum = datum if np.isfinite(datum) else 0.0

        conductance, fixed = wells.conductance(mobility), wells.fixed_rates(mobility)
        to_wells = wells.by_cell(conductance)
        source = wells.by_cell(fixed + conductance * (wells.pressure - datum))
        load = source[:, None] / 3 - (ease[:, 1] * weight)[:, None] * cells.normals[..., 1]
        load.flat[fed_sides] += fed
        anchored = np.concatenate([held_sides // 3, wells.cell[wells.is_held]])
        pins = self._pins(
            anchored, np.concatenate([fed_sides // 3, wells.cell]), np.append(fed, fixed)
        )
        to_wells[pins] += ease[pins].mean(axis=1)

        values = np.zeros((cells.count, 3))
        values.flat[held_sides] = held - datum
        pressure = self._solved(np.column_stack([ease, to_wells / cells.areas]), load, values, time)
        mean = pressure.mean(axis=1)
        rates = fixed + conductance * (wells.pressure - datum - mean[wells.cell])
        drive = cells.gradient(pressure - mean[:, None]) + weight[:, None] * [0, 1]
        flux = wells.by_cell(rates)[:, None] / 3 - np.einsum(
            "ckd,cd->ck", cells.normals, ease * drive
        )
        flux = self._single_valued(flux, ease, held_sides)
        flux.flat[fed_sides] = -fed
        self._check_balance(flux, wells.by_cell(rates), abs(load).sum(axis=1), time)
        if not team.any(len(anchored)):
            datum = -team.total(mean * cells.areas) / team.total(cells.areas)
        return Flow(pressure + datum, flux, rates, mobility, ease * drive**2 * cells.areas[:, None])

    def _solved(
        self, coefficients: np.ndarray, load: np.ndarray, held: np.ndarray, time: float
    ) -> np.ndarray:
        numbering, age = self._numbering, self._cells.age
        by_age = age.argsort(axis=1)
        # In SI units the entries are so small that PETSc would take them for zero pivots.
        unit = self._cells.team.max(coefficients[:, :2].max(initial=0)) / 1e4
        coefficients, load = coefficients / unit, load / unit
        numbering.set_coefficients(self._coefficients, coefficients[:, None])
        numbering.set_sums(self._load, np.take_along_axis(load, by_age, axis=1))
        numbering.set_coefficients(self._held, np.take_along_axis(held, by_age, axis=1))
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
        """A solver that was told not to iterate reports no failure itself."""
        team = self._cells.team
        lost = team.total(abs(flux.sum(axis=1) - rates))
        if not lost <= _MOST_LOST * (team.total(abs(flux)) + team.total(load)):
            raise SimulationError(
                f"the pressure solve at t = {time:.9g} s left cells whose fluxes do not balance; "
                "tighten the solver's options, or give none"
            )

    def _single_valued(self, flux: np.ndarray, ease: np.ndarray, held: np.ndarray) -> np.ndarray:
        """An edge's two cells agree but for rounding, of which the tighter one has less."""
        cells, own = self._cells, ease.max(axis=1)
        theirs = cells.beyond(own)
        agreed = (theirs * flux - own[:, None] * cells.beyond(flux)) / (theirs + own[:, None])
        agreed.flat[held] = flux.flat[held]  # the rest of the boundary is closed
        return agreed

    def _pins(self, anchored: np.ndarray, fed: np.ndarray, rates: np.ndarray) -> Sequence[int]:
        """A cell in each part of the domain where no pressure is given. No water passes its pin."""
        forest, team = self._cells.forest, self._cells.team
        islands = forest.roots.islands
        island, pins = islands[forest.root], []
        is_anchored = team.max(np.bincount(island[anchored], minlength=islands.max() + 1))
        for number in np.intersect1d(np.flatnonzero(is_anchored == 0), islands):
            own = rates[island[fed] == number]
            if abs(net := team.total(own)) > 1e-10 * team.total(abs(own)):
                raise InputError(
                    f"the rates add up to {net:.6g} m³/s with no pressure given, and the fluids "
                    "are incompressible; balance them, or give a side or a well a pressure"
                )
            openness = np.where(island == number, self._cells.rock.permeability.min(axis=1), 0)
            best = team.gather(np.array([openness.max(initial=0)])).argmax()
            pins += [int(openness.argmax())] if best == team.rank else []
        return pins
