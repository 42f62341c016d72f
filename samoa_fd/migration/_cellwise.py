"""Transfers that go cell by cell, on coefficients (cells, nodes, components) in curve order."""

from __future__ import annotations

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._overlap import Overlap, Step
from samoa_fd.migration._basis import Basis, in_child

# One for each old cell, and one for each new cell. Without the old, the new hold for both grids.
Weights = tuple[np.ndarray | None, np.ndarray]


def on_pieces(overlap: Overlap, basis: Basis, values: np.ndarray) -> np.ndarray:
    """The same function on the pieces of the common refinement."""
    pieces = overlap.fetched(values).take(overlap.old_cell, axis=0)
    return _stepped(pieces, basis.to_child, overlap.steps_from_old)


def moments_on_new(overlap: Overlap, basis: Basis, moments: np.ndarray) -> np.ndarray:
    """From integrals against the old cells' basis functions, those against coarser new cells'."""
    pieces = overlap.fetched(moments).take(overlap.old_cell, axis=0)
    return _merged(overlap, basis.to_child.transpose(0, 2, 1), pieces)


def projected(
    overlap: Overlap, basis: Basis, values: np.ndarray, weights: Weights | None = None
) -> np.ndarray:
    """The L² projection onto each new cell, for Lagrange elements."""
    return _projected(overlap, basis, on_pieces(overlap, basis, values), weights)


def interpolated(overlap: Overlap, basis: Basis, values: np.ndarray) -> np.ndarray:
    """The interpolant on each new cell. At a jump, a node takes the mean of both sides."""
    pieces = on_pieces(overlap, basis, values)
    if not overlap.merging.any():
        return pieces
    if not basis.is_lagrange:
        return _merged(overlap, basis.restriction, pieces)
    nodes, to_coefficients = basis.nodes
    merging, row = np.flatnonzero(overlap.merging), np.cumsum(overlap.merging) - 1
    points, shares = np.tile(nodes, (len(merging), 1, 1)), np.ones((len(merging), len(nodes)))
    for kind, which in overlap.steps_from_new:
        moved, share = in_child(kind, points[row[which]])
        points[row[which]] = moved * (share > 0)[..., None]
        shares[row[which]] *= share
    piece, node = np.nonzero(shares)
    at_nodes = np.zeros((*shares.shape, values.shape[2]))
    if len(piece):
        table = basis.values(points[piece, node])[:, 0] * shares[piece, node, None]
        at_nodes[piece, node] = np.einsum("pj,pjk->pk", table, pieces[merging[piece]])
    pieces[merging] = _times(to_coefficients, at_nodes)
    return np.add.reduceat(pieces, overlap.first_pieces)


def bounded(
    overlap: Overlap, basis: Basis, values: np.ndarray, weights: Weights | None = None
) -> np.ndarray:
    """The projection, scaled about each merged cell's mean until it lies within what was there.

    The scaling is Zhang and Shu's (2010). Continuous elements of degree 1 then take the mean at
    each vertex by area, which keeps the integral too.
    """
    pieces = on_pieces(overlap, basis, values)
    samples, starts = _times(basis.to_samples, pieces), overlap.first_pieces
    merged = np.flatnonzero(overlap.merging[starts])
    low = np.minimum.reduceat(samples.min(axis=1), starts)[merged, None]
    high = np.maximum.reduceat(samples.max(axis=1), starts)[merged, None]
    result = _projected(overlap, basis, pieces, weights)
    mean = _times(basis.mean[None], result[merged])
    swing = _times(basis.to_hull, result[merged]) - mean
    room = np.maximum(np.where(swing > 0, high - mean, mean - low), 0)
    scale = np.divide(room, np.abs(swing), out=np.ones_like(room), where=np.abs(swing) > room)
    flat = basis.one[:, None] * mean
    result[merged] = flat + scale.min(axis=1, keepdims=True) * (result[merged] - flat)
    if basis.is_broken:
        return result
    if weights is None:
        result[merged] = np.clip(result[merged], low, high)  # against rounding
    sizes = overlap.new.areas() * (1 if weights is None else weights[1])
    return _averaged_at_vertices(overlap.new, result, sizes)


def _projected(
    overlap: Overlap, basis: Basis, pieces: np.ndarray, weights: Weights | None
) -> np.ndarray:
    if weights is not None and weights[0] is not None:
        old, new = overlap.fetched(weights[0])[overlap.old_cell], weights[1][overlap.new_cell]
        pieces *= np.divide(old, new, out=np.ones_like(old), where=new > 0)[:, None, None]
    return _merged(overlap, basis.projection, pieces)


def _merged(overlap: Overlap, matrices: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The sum of the pieces' shares in each new cell."""
    if not overlap.merging.any():
        return pieces
    shares = _stepped(pieces, matrices, overlap.steps_from_new[::-1])
    return np.add.reduceat(shares, overlap.first_pieces)


def _stepped(pieces: np.ndarray, matrices: np.ndarray, steps: list[Step]) -> np.ndarray:
    for kind, which in steps:
        pieces[which] = _times(matrices[kind], pieces.take(which, axis=0))
    return pieces


def _times(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Not BLAS, whose rounding depends on a cell's place in the array, and so on the partition.
    return np.einsum("ij,cjk->cik", matrix, values)


def _averaged_at_vertices(forest: Forest, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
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
    around = summed(sizes)
    for component in range(corners.shape[2]):
        values = corners[..., component].ravel()
        low, high = -greatest(-values), greatest(values)
        mean = np.divide(summed(sizes * values), around, out=(low + high) / 2, where=around > 0)
        result[..., component] = np.clip(mean, low, high)[vertices].reshape(-1, 3)
    return result
