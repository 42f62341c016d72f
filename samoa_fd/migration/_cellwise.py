"""Transfers that need no solve, on coefficients (cells, nodes, components) in curve order.

Each prolongs the old field to the pieces, which are the cells of the two grids' common refinement,
and then restricts it from the pieces to the new cells.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._overlap import Overlap, Step
from samoa_fd.migration._basis import Basis, in_child
from samoa_fd.migration._infinities import keeping_infinities

# The weights of the old cells and of the new cells. If the first is None, the second applies on
# both grids, and so cancels in a projection on one cell.
Weights = tuple[np.ndarray | None, np.ndarray]


def prolonged_to_pieces(overlap: Overlap, basis: Basis, values: np.ndarray) -> np.ndarray:
    """The coefficients of the old field on the pieces, where it is represented exactly."""
    pieces = overlap.fetched(values).take(overlap.old_cell, axis=0)
    return _apply_bisections(pieces, basis.prolongation, overlap.steps_from_old)


def restricted_moments(overlap: Overlap, basis: Basis, moments: np.ndarray) -> np.ndarray:
    """From moments against the old cells' basis, those against the basis of coarser new cells."""
    pieces = overlap.fetched(moments).take(overlap.old_cell, axis=0)
    return _restricted(overlap, basis.prolongation.transpose(0, 2, 1), pieces)


def projected(
    overlap: Overlap, basis: Basis, values: np.ndarray, weights: Weights | None = None
) -> np.ndarray:
    """The L² projection onto each new cell, for Lagrange elements."""
    return _project_pieces(overlap, basis, prolonged_to_pieces(overlap, basis, values), weights)


def interpolated(overlap: Overlap, basis: Basis, values: np.ndarray) -> np.ndarray:
    """The interpolant on each new cell. At a jump, a node takes the mean of both sides."""
    return keeping_infinities(overlap.new.team, partial(_interpolated, overlap, basis), values)


def _interpolated(overlap: Overlap, basis: Basis, values: np.ndarray) -> np.ndarray:
    pieces = prolonged_to_pieces(overlap, basis, values)
    if not overlap.merging.any():
        return pieces
    if not basis.is_lagrange:
        return _restricted(overlap, basis.restriction, pieces)
    if basis.injection is not None:
        return _restricted(overlap, basis.injection, pieces)
    nodes, to_coefficients = basis.nodes
    merging, row = overlap.merging_pieces, np.cumsum(overlap.merging) - 1
    # Follow each node of a merged cell down to the pieces, to find those in which it lies.
    points, weights = np.tile(nodes, (len(merging), 1, 1)), np.ones((len(merging), len(nodes)))
    for kind, which in overlap.steps_from_new:
        moved, weight = in_child(kind, points[row[which]])
        points[row[which]] = moved * (weight > 0)[..., None]
        weights[row[which]] *= weight
    piece, node = np.nonzero(weights)
    at_nodes = np.zeros((*weights.shape, values.shape[2]))
    if len(piece):
        table = basis.values(points[piece, node])[:, 0] * weights[piece, node, None]
        at_nodes[piece, node] = np.einsum("pj,pjk->pk", table, pieces[merging[piece]])
    pieces[merging] = apply_matrix(to_coefficients, at_nodes)
    return np.add.reduceat(pieces, overlap.first_pieces)


def bounded(
    overlap: Overlap, basis: Basis, values: np.ndarray, weights: Weights | None = None
) -> np.ndarray:
    """The L² projection on each cell, limited to the range of the old field on that cell.

    The limiter is that of Zhang and Shu (2010), which scales a merged cell's polynomial about its
    mean. CG1 then takes the area-weighted mean at each vertex, which keeps the integral too.
    """
    pieces = prolonged_to_pieces(overlap, basis, values)
    samples, starts = apply_matrix(basis.to_lattice_values, pieces), overlap.first_pieces
    merged = overlap.merged
    low = np.minimum.reduceat(samples.min(axis=1), starts)[merged, None]
    high = np.maximum.reduceat(samples.max(axis=1), starts)[merged, None]
    result = _project_pieces(overlap, basis, pieces, weights)
    result[merged] = limited(basis, result[merged], low, high)
    if basis.is_broken:
        return result
    if weights is None:
        result[merged] = np.clip(result[merged], low, high)  # rounding may pass the bounds
    sizes = overlap.new.areas() * (1 if weights is None else weights[1])
    return _averaged_at_vertices(overlap.new, result, sizes)


def limited(basis: Basis, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Scales each cell's polynomial about its mean, until it lies between the cell's bounds."""
    mean = apply_matrix(basis.mean[None], values)
    deviation = apply_matrix(basis.to_bernstein, values) - mean
    allowed = np.maximum(np.where(deviation > 0, high - mean, mean - low), 0)
    scale = np.divide(
        allowed, np.abs(deviation), out=np.ones_like(allowed), where=np.abs(deviation) > allowed
    )
    constant = basis.one[:, None] * mean
    return constant + scale.min(axis=1, keepdims=True) * (values - constant)


def _project_pieces(
    overlap: Overlap, basis: Basis, pieces: np.ndarray, weights: Weights | None
) -> np.ndarray:
    if weights is not None and weights[0] is not None:
        old, new = overlap.fetched(weights[0])[overlap.old_cell], weights[1][overlap.new_cell]
        pieces *= np.divide(old, new, out=np.ones_like(old), where=new > 0)[:, None, None]
    return _restricted(overlap, basis.projection, pieces)


def _restricted(overlap: Overlap, matrices: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Restricts each piece to its new cell by the `matrices`, and adds up the contributions."""
    if not overlap.merging.any():
        return pieces
    result = pieces.take(overlap.first_pieces, axis=0)
    merging = pieces.take(overlap.merging_pieces, axis=0)
    result[overlap.merged] = summed_in_merged(overlap, matrices, merging)
    return result


def summed_in_merged(overlap: Overlap, matrices: np.ndarray, merging: np.ndarray) -> np.ndarray:
    """As `_restricted`, but only from the merging pieces, which it changes, to the merged cells."""
    if not len(merging):
        return merging
    rows = overlap.merging_pieces.searchsorted
    steps = [(kind, rows(which)) for kind, which in reversed(overlap.steps_from_new)]
    starts = rows(overlap.first_pieces[overlap.merged])
    return np.add.reduceat(_apply_bisections(merging, matrices, steps), starts)


def _apply_bisections(pieces: np.ndarray, matrices: np.ndarray, steps: list[Step]) -> np.ndarray:
    for kind, which in steps:
        pieces[which] = apply_matrix(matrices[kind], pieces.take(which, axis=0))
    return pieces


def apply_matrix(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Not BLAS, whose rounding depends on a cell's place in the array, and so on the partition.
    return np.einsum("ij,cjk->cik", matrix, values)


def _averaged_at_vertices(forest: Forest, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Makes corner values continuous: each vertex gets their mean, weighted by cell `sizes`."""
    vertices = np.take_along_axis(forest.cell_vertices, forest.corners_by_age(), axis=1).ravel()
    shared, count = forest.shared_vertices, len(forest.points)

    def summed(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(vertices, values, count).astype(np.float64)
        np.add.at(sums, shared.numbers, shared.swap(sums[shared.numbers]))
        return sums

    def greatest(values: np.ndarray) -> np.ndarray:
        most = np.full(count, -np.inf)
        np.maximum.at(most, vertices, values)
        shared.maximise(most)
        return most

    sizes, result = np.repeat(sizes, 3), np.empty_like(corners)
    patch_sizes = summed(sizes)
    for component in range(corners.shape[2]):
        values = corners[..., component].ravel()
        low, high = -greatest(-values), greatest(values)
        mean = np.divide(
            summed(sizes * values), patch_sizes, out=(low + high) / 2, where=patch_sizes > 0
        )
        result[..., component] = np.clip(mean, low, high)[vertices].reshape(-1, 3)
    return result
