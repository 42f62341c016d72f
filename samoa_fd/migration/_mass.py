"""The L² projection onto a conforming space, without forms.

Every cell is an affine image of one triangle, so its mass matrix follows from that triangle's. The
interpolant differs from the old field only where cells have merged, so only those have a residual.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.grid.discretisation._sparsity import matrix_of_cells
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import Basis
from samoa_fd.migration._fixed_nodes import entries_of
from samoa_fd.migration._system import ITERATIVE, SolverOptions, System
from samoa_fd.migration._transfer import Transfer, by_component

# Residuals are scaled by the field's greatest coefficient, and Jacobi's method turns them into
# errors of coefficients. So this stops the solve at about the field's rounding error.
_DEFAULTS = ITERATIVE | {"ksp_atol": 1e-14}
NEGLIGIBLE_MASS = 2 * np.finfo(float).eps  # as a share of the integral of the absolute values


class MassProjection:
    """One matrix for all fields and components with this basis. Every method is collective.

    `space` is any plain space on the new mesh that has the basis.
    """

    def __init__(
        self, transfer: Transfer, basis: Basis, space: Any, options: SolverOptions
    ) -> None:
        self._transfer, self._basis, self._space, self._options = transfer, basis, space, options
        self._factors = _metrics(transfer.new.forest, basis)
        self._matrix = matrix_of_cells(space, transfer.new.nodes(space), self._factors, basis.mass)
        self._systems: list[tuple[np.ndarray, System]] = []

    def correct(
        self, old: fd.Function, new: fd.Function, interpolant: np.ndarray, fixed: np.ndarray
    ) -> None:
        """Turns `new` into the projection of `old`, but for the entries that are `fixed`.

        `interpolant` (nodes, components) holds the old field's. `new` equals it where not fixed.
        """
        team, values = self._transfer.team, entries_of(new, write=True)
        residuals = self._residuals(old, new.function_space(), interpolant)
        sizes = team.max(np.maximum(np.abs(values), np.abs(interpolant)).max(axis=0, initial=0))
        imposed = interpolant - values
        is_imposed = team.any(imposed.any())
        for k, (residual, mask) in enumerate(zip(residuals.T, fixed.T, strict=True)):
            if is_imposed:
                residual += self._times(imposed[:, k])
            scale, system = sizes[k] or 1.0, self._system(mask)
            change = scale * system.solved(residual / scale, _DEFAULTS, self._options, old.name())
            values[:, k] += change
            values[:, k] += self._shift(values[:, k], residual, change, mask)

    def _residuals(self, old: fd.Function, space: Any, interpolant: np.ndarray) -> np.ndarray:
        """The moments (nodes, components) of the old field less its interpolant."""
        transfer, basis = self._transfer, self._basis
        overlap, merged = transfer.overlap, transfer.overlap.merged
        before = by_component(transfer.on_merging(old))
        moments = _cellwise.summed_in_merged(
            overlap, basis.prolongation.transpose(0, 2, 1), self._moments(self._old_factors, before)
        )
        after = transfer.new.with_halo(space, interpolant).take(
            transfer.new.nodes(space, merged), 0
        )
        moments -= self._moments(self._factors[merged], after)
        return transfer.new.sums(space, moments, merged)

    def _moments(self, factors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        terms = zip(factors.T, self._basis.mass, strict=True)
        return sum(f[:, None, None] * _cellwise.apply_matrix(m, coefficients) for f, m in terms)  # type: ignore[return-value]

    @cached_property
    def _old_factors(self) -> np.ndarray:
        overlap = self._transfer.overlap
        factors = overlap.fetched(_metrics(overlap.old, self._basis))
        return factors[overlap.old_cell[overlap.merging_pieces]]

    def _system(self, fixed: np.ndarray) -> System:
        for mask, system in self._systems:
            if not self._transfer.team.any(not np.array_equal(mask, fixed)):
                return system
        team = self._transfer.team
        matrix = self._matrix.copy() if team.any(fixed.any()) else self._matrix
        self._systems.append((fixed, System(team, matrix, fixed)))
        return self._systems[-1][1]

    def _shift(
        self, values: np.ndarray, residual: np.ndarray, change: np.ndarray, fixed: np.ndarray
    ) -> Any:
        """The constant field that makes the integrals exact, whatever error the solver left.

        It differs between the connected parts of the domain. It is 0 in those with a condition, and
        where the error is only that of rounding, so values far from merged cells keep their bits.
        """
        (parts, count), total = self._parts, 0.0
        for constant, moments in self._constants:
            missing, absolute = residual * constant - change * moments, np.abs(values * moments)
            terms = np.array([missing, absolute, moments * constant, fixed * constant**2])
            sums = terms.sum(axis=1, keepdims=True)
            if count > 1:
                sums = np.array([np.bincount(parts, each, count) for each in terms], np.float64)
            deficit, whole, size, held = self._transfer.team.sum(sums)
            is_needed = (held < 1e-20 * size) & (np.abs(deficit) > NEGLIGIBLE_MASS * whole)
            total += np.where(is_needed, deficit / size, 0)[parts] * constant
        return total

    @cached_property
    def _parts(self) -> tuple[Any, int]:
        """The connected part of the domain for each node, and the number of parts."""
        forest = self._transfer.new.forest
        if (count := int(forest.roots.islands.max()) + 1) == 1:
            return 0, 1
        return self._at_nodes(forest.roots.islands[forest.root, None]).astype(np.intp), count

    @cached_property
    def _constants(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The coefficients and the moments of 1, or of the two unit vectors."""
        basis = self._basis
        if basis.is_lagrange and (basis.one == 1).all():
            fields = [np.ones(self._space.node_set.size)]
        elif basis.is_lagrange:
            fields = [self._at_nodes(basis.one)]
        else:
            pull_backs = np.linalg.inv(_push_forwards(self._transfer.new.forest, basis))
            fields = [self._at_nodes(pull_backs[..., k] @ basis.unit_vectors) for k in range(2)]
        return [(each, self._times(each)) for each in fields]

    def _at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """The values at a rank's own nodes, from ones (cells, nodes) on which the cells agree."""
        values = np.zeros(self._space.node_set.total_size)
        values[self._transfer.new.nodes(self._space)] = by_cell
        return values[: self._space.node_set.size]

    def _times(self, values: np.ndarray) -> np.ndarray:
        vector, product = self._matrix.createVecs()
        vector.array[:] = values
        self._matrix.mult(vector, product)
        return np.array(product.array_r)


def _push_forwards(forest: Forest, basis: Basis) -> np.ndarray:
    """The Piola maps (cells, 2, 2) from reference values to physical ones."""
    corners = np.take_along_axis(forest.corners(), forest.corners_by_age()[..., None], axis=1)
    transposed = corners[:, 1:] - corners[:, :1]  # of the Jacobian
    if basis.is_hdiv:
        return transposed.transpose(0, 2, 1) / np.linalg.det(transposed)[:, None, None]
    return np.linalg.inv(transposed)


def _metrics(forest: Forest, basis: Basis) -> np.ndarray:
    """The factors (cells, terms) of the terms of `basis.mass` in each cell's mass matrix."""
    areas = forest.areas()[:, None]
    if basis.is_lagrange:
        return areas
    maps = _push_forwards(forest, basis)
    return areas * np.einsum("cka,ckb->cab", maps, maps).reshape(-1, 4)
