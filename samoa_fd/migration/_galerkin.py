"""Projections that need a solve: in the L² norm and in the energy norm.

The right-hand sides are exact, since a stand-in on the new grid has the old field's moments.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from samoa_fd._errors import InputError, SimulationError
from samoa_fd.migration._basis import basis_of
from samoa_fd.migration._transfer import Transfer, degree_of

_ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_max_it": 2000}
_BY_CELL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}  # which is exact
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass(frozen=True)
class Weight:
    """The projection solves (new u, v) = (old f, also v) for u."""

    old: Any = 1  # on the old grid
    new: Any = 1  # on the new grid
    also: Any = 1  # on the new grid


@dataclass(frozen=True)
class SolverOptions:
    parameters: Mapping[str, Any]
    prefix: str


class Projection:
    """Improves a first guess `new`, which meets the boundary conditions, in place."""

    def __init__(
        self,
        transfer: Transfer,
        old: fd.Function,
        new: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        options: SolverOptions,
    ) -> None:
        self._transfer, self._old, self._new = transfer, old, new
        self._bcs, self._options = bcs, options
        self._space, self._basis = new.function_space(), basis_of(new.ufl_element())
        self._test, self._dx = fd.TestFunction(self._space), fd.dx(transfer.new_mesh)
        self._constants = [_flat(each) for each in _unit_fields(self._space)]
        self._parts, self._count = self._parts_of_domain()
        fixed = fd.Function(self._space)
        for bc in bcs:
            bc.set(fixed, 1)
        self._floating = [self._sums(_flat(fixed) * np.abs(each)) == 0 for each in self._constants]

    def in_mass(self, weight: Weight) -> None:
        source, trial = self._source(self._old, weight), fd.TrialFunction(self._space)
        matrix = fd.inner(weight.new * trial, self._test) * self._dx
        defect = fd.inner(source - weight.new * self._new, self._test) * self._dx
        self._solve(matrix, defect, _BY_CELL if self._basis.is_broken else _ITERATIVE)
        self._restore_integrals(defect, weight.new)

    def in_energy(self, weight: Weight) -> None:
        """The energy is that of the gradient, or for H(div) and H(curl) those spaces' own norm."""
        basis, test, trial = self._basis, self._test, fd.TrialFunction(self._space)
        derivative = fd.grad if basis.is_lagrange else fd.div if basis.is_hdiv else fd.curl
        source = self._source(derivative(self._old), weight)
        matrix = fd.inner(weight.new * derivative(trial), derivative(test)) * self._dx
        defect = fd.inner(source - weight.new * derivative(self._new), derivative(test)) * self._dx
        values = fd.inner(self._source(self._old, Weight()) - self._new, test) * self._dx
        if not basis.is_lagrange:
            x0, x1, y0, y1 = self._transfer.new.forest.roots.box
            scale = fd.Constant(math.hypot(x1 - x0, y1 - y0) ** -2)  # 1/m², to match the units
            matrix += scale * fd.inner(trial, test) * self._dx
            defect += scale * values
        defaults = _BY_CELL if basis.is_broken else _DIRECT
        self._solve(matrix, defect, defaults, self._anchors() if basis.is_lagrange else [])
        self._restore_integrals(values, 1)

    def _source(self, expression: Any, weight: Weight) -> Any:
        degree = self._basis.degree + degree_of(weight.also)
        return weight.also * self._transfer.stand_in(weight.old * expression, degree)

    def _solve(
        self, form: Any, defect: Any, defaults: Mapping[str, Any], anchors: Any = ()
    ) -> None:
        team = self._transfer.team
        matrix = fd.assemble(form, bcs=self._bcs, mat_type="aij").petscmat
        right = fd.assemble(defect)
        for bc in self._bcs:
            bc.zero(right)
        diagonal = matrix.getDiagonal()
        if team.any(not (diagonal.array_r >= 0).all()):
            raise InputError("the weight must be finite and not negative, on the new grid too")
        diagonal.array[list(anchors)] *= 2
        diagonal.array[diagonal.array_r == 0] = 1  # where the weight is 0, the guess stays
        matrix.setDiagonal(diagonal)

        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        parameters = dict(self._options.parameters)
        options = OptionsManager(dict(defaults) | parameters, self._options.prefix)
        change = fd.Function(self._space)
        with options.inserted_options(), right.dat.vec_ro as b, change.dat.vec_wo as x:
            solver.setOptionsPrefix(options.options_prefix)
            solver.setFromOptions()
            solver.solve(b, x)
        reason = solver.getConvergedReason()
        for each in (solver, diagonal):
            each.destroy()
        if reason < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise SimulationError(
                f"the solve that migrates {self._old.name()} failed with {names[reason]}; "
                "check the weight, or give other solver_parameters"
            )
        self._new.dat.data[...] += change.dat.data_ro

    def _restore_integrals(self, defect: Any, weight: Any) -> None:
        """Adds the constants that make the integrals exact, whatever error the solver left."""
        ones = fd.Function(self._space)
        ones.dat.data_wo[...] = np.sum(self._constants, axis=0).reshape(ones.dat.data_ro.shape)
        missing = _flat(fd.assemble(defect))
        sizes = _flat(fd.assemble(fd.inner(weight * ones, self._test) * self._dx))
        values = self._new.dat.data.reshape(-1)
        for constant, floating in zip(self._constants, self._floating, strict=True):
            lack, size = self._sums(missing * constant), self._sums(sizes * constant)
            shift = np.divide(lack, size, out=np.zeros_like(lack), where=floating & (size > 0))
            values += shift[self._parts] * constant

    def _anchors(self) -> list[int]:
        """One unknown to hold still in each part of the domain where the energy leaves a mean."""
        team, anchors = self._transfer.team, []
        for constant, floating in zip(self._constants, self._floating, strict=True):
            candidates = np.flatnonzero((np.abs(constant) > 1e-6) & floating[self._parts])
            parts, first = np.unique(self._parts[candidates], return_index=True)
            owners = np.full(self._count, team.size)
            owners[parts] = team.rank
            if not self._basis.is_broken:
                owners = team.min(owners)
            anchors += candidates[first[owners[parts] == team.rank]].tolist()
        return anchors

    def _parts_of_domain(self) -> tuple[np.ndarray, int]:
        """For each unknown its island, or for a broken space its cell; and their count."""
        numbering = self._transfer.new
        forest, labels = numbering.forest, fd.Function(self._space)
        if self._basis.is_broken:
            by_cell, count = np.arange(forest.num_cells), forest.num_cells
        else:
            by_cell, count = forest.roots.islands[forest.root], forest.roots.islands.max() + 1
        numbering.set_coefficients(labels, by_cell.reshape(-1, *[1] * labels.dat.data_ro.ndim))
        return _flat(labels).astype(np.intp), int(count)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._parts, values, self._count).astype(np.float64)
        return sums if self._basis.is_broken else self._transfer.team.sum(sums)


def _unit_fields(space: Any) -> list[fd.Function]:
    """For each component, the field that is 1 in it and 0 in the others."""
    element, fields = space.ufl_element(), []
    mirrored = element.symmetry() if type(element).__name__ == "TensorElement" else {}
    for index in np.ndindex(space.value_shape):
        if index not in mirrored:
            unit = np.zeros(space.value_shape)
            for each in (index, *(a for a, b in mirrored.items() if b == index)):
                unit[each] = 1
            fields.append(fd.Function(space).interpolate(fd.Constant(unit)))
    return fields


def _flat(function: fd.Function | fd.Cofunction) -> np.ndarray:
    return function.dat.data_ro.reshape(-1)
