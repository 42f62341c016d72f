"""Galerkin projections by assembled forms: in a weighted L² norm and in the energy norm.

The right-hand sides are exact. They are assembled on the new grid from a DG projection of the old
field, which has the old field's moments against every test function.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd.migration._basis import basis_of
from samoa_fd.migration._system import BLOCK_DIAGONAL, DIRECT, ITERATIVE, SolverOptions, System
from samoa_fd.migration._transfer import Transfer, degree_of


@dataclass(frozen=True)
class Weight:
    """The weights with which the projection of f solves (new * u, v) = (old * f, test * v)."""

    old: Any = 1  # on the old grid
    new: Any = 1  # on the new grid
    test: Any = 1  # on the new grid


class Projection:
    """Projects `old` onto the space of `new`, by correcting `new` in place.

    `new` is the initial guess, and keeps its values where they are `fixed`.
    """

    def __init__(
        self,
        transfer: Transfer,
        old: fd.Function,
        new: fd.Function,
        fixed: np.ndarray,
        options: SolverOptions,
    ) -> None:
        self._transfer, self._old, self._new = transfer, old, new
        self._fixed, self._options = fixed.ravel(), options
        self._space, self._basis = new.function_space(), basis_of(new.ufl_element())
        self._test, self._dx = fd.TestFunction(self._space), fd.dx(transfer.new_mesh)
        self._constants = [_flat(each) for each in _unit_fields(self._space)]
        self._parts, self._count = self._connected_parts()
        # For each component, the parts of the domain in which no boundary condition fixes it.
        self._floating = [
            self._sums_by_part(self._fixed * np.abs(each)) == 0 for each in self._constants
        ]

    def in_l2_norm(self, weight: Weight) -> None:
        source, trial = self._source(self._old, weight), fd.TrialFunction(self._space)
        matrix = fd.inner(weight.new * trial, self._test) * self._dx
        residual = fd.inner(source - weight.new * self._new, self._test) * self._dx
        self._solve(matrix, residual, BLOCK_DIAGONAL if self._basis.is_broken else ITERATIVE)
        self._restore_integrals(residual, weight.new)

    def in_energy_norm(self, weight: Weight) -> None:
        """Projects in the H¹ seminorm, or for H(div) and H(curl) in those spaces' own norm."""
        basis, test, trial = self._basis, self._test, fd.TrialFunction(self._space)
        derivative = fd.grad if basis.is_lagrange else fd.div if basis.is_hdiv else fd.curl
        source = self._source(derivative(self._old), weight)
        matrix = fd.inner(weight.new * derivative(trial), derivative(test)) * self._dx
        residual = (
            fd.inner(source - weight.new * derivative(self._new), derivative(test)) * self._dx
        )
        values = fd.inner(self._source(self._old, Weight()) - self._new, test) * self._dx
        if not basis.is_lagrange:
            x0, x1, y0, y1 = self._transfer.new.forest.roots.box
            scale = fd.Constant(math.hypot(x1 - x0, y1 - y0) ** -2)  # 1/m², to match the units
            matrix += scale * fd.inner(trial, test) * self._dx
            residual += scale * values
        defaults = BLOCK_DIAGONAL if basis.is_broken else DIRECT
        self._solve(matrix, residual, defaults, self._pinned_dofs() if basis.is_lagrange else [])
        self._restore_integrals(values, 1)

    def _source(self, expression: Any, weight: Weight) -> Any:
        degree = self._basis.degree + degree_of(weight.test)
        return weight.test * self._transfer.projected_to_dg(weight.old * expression, degree)

    def _solve(
        self, form: Any, residual: Any, defaults: Mapping[str, Any], pinned: Any = ()
    ) -> None:
        matrix = fd.assemble(form, mat_type="aij").petscmat
        system, name = System(self._transfer.team, matrix, self._fixed), self._old.name()
        system.make_regular(name, pinned)
        change = system.solved(_flat(fd.assemble(residual)), defaults, self._options, name)
        self._new.dat.data[...] += change.reshape(self._new.dat.data_ro.shape)

    def _restore_integrals(self, residual: Any, weight: Any) -> None:
        """Adds the constants that make the integrals exact, whatever error the solver left."""
        ones = fd.Function(self._space)
        ones.dat.data_wo[...] = np.sum(self._constants, axis=0).reshape(ones.dat.data_ro.shape)
        missing = _flat(fd.assemble(residual))
        sizes = _flat(fd.assemble(fd.inner(weight * ones, self._test) * self._dx))
        values = self._new.dat.data.reshape(-1)
        for constant, floating in zip(self._constants, self._floating, strict=True):
            deficit, size = (
                self._sums_by_part(missing * constant),
                self._sums_by_part(sizes * constant),
            )
            shift = np.divide(
                deficit, size, out=np.zeros_like(deficit), where=floating & (size > 0)
            )
            values += shift[self._parts] * constant

    def _pinned_dofs(self) -> list[int]:
        """One unknown for each component and floating part, where the energy fixes no constant."""
        team, pinned = self._transfer.team, []
        for constant, floating in zip(self._constants, self._floating, strict=True):
            candidates = np.flatnonzero((np.abs(constant) > 1e-6) & floating[self._parts])
            parts, first = np.unique(self._parts[candidates], return_index=True)
            owners = np.full(self._count, team.size)
            owners[parts] = team.rank
            if not self._basis.is_broken:
                owners = team.min(owners)
            pinned += candidates[first[owners[parts] == team.rank]].tolist()
        return pinned

    def _connected_parts(self) -> tuple[np.ndarray, int]:
        """The part of the domain in which each unknown lies, and the number of parts.

        The parts are the mesh's connected components, or in a discontinuous space its cells.
        """
        numbering = self._transfer.new
        forest, labels = numbering.forest, fd.Function(self._space)
        if self._basis.is_broken:
            by_cell, count = np.arange(forest.num_cells), forest.num_cells
        else:
            by_cell, count = forest.roots.islands[forest.root], forest.roots.islands.max() + 1
        numbering.set_coefficients(labels, by_cell.reshape(-1, *[1] * labels.dat.data_ro.ndim))
        return _flat(labels).astype(np.intp), int(count)

    def _sums_by_part(self, values: np.ndarray) -> np.ndarray:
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
