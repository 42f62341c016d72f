"""A forest's self-check and checksum."""

from __future__ import annotations

import hashlib

import numpy as np

from samoa_fd.forest._forest import MAX_LEVEL, Forest
from samoa_fd.forest._roots import Roots
from samoa_fd.forest._triangles import bisect, side_vertices
from samoa_fd.parallel._team import Team


def checksum(forest: Forest) -> str:
    """A digest of the roots and leaves. It adds the leaves' hashes, so no partition changes it."""
    place = (forest.root.astype(np.uint64) << np.uint64(8)) | forest.level
    total = forest.team.sum(_splitmix64(_splitmix64(place) ^ forest.path).sum(dtype=np.uint64))
    return hashlib.sha256(forest.roots.fingerprint + total.to_bytes(8, "little")).hexdigest()[:16]


def _splitmix64(bits: np.ndarray) -> np.ndarray:
    """The SplitMix64 mixing function (Steele, Lea and Flood 2014; Stafford's constants)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def check(forest: Forest) -> None:
    """Raises RuntimeError, naming the first invariant that is broken."""
    check_coverage(forest.roots, forest.team, forest.root, forest.path, forest.level)
    with forest.team.together():
        _check_geometry(forest)
        _check_edges(forest)
    check_conformity(forest)


def _require(holds: bool | np.bool_, invariant: str) -> None:
    if not holds:
        raise RuntimeError(f"the grid is broken: {invariant}")


def check_coverage(
    roots: Roots, team: Team, root: np.ndarray, path: np.ndarray, level: np.ndarray
) -> None:
    """Each leaf starts where the one before it ends, and the last ends the last root."""
    span = np.uint64(2**63) >> np.minimum(level, 63).astype(np.uint64)
    starts = np.column_stack([root.astype(np.uint64), path >> np.uint64(1)])
    end = starts[:, 1] + span
    ends = np.column_stack([starts[:, 0] + (end >> np.uint64(63)), end & np.uint64(2**63 - 1)])
    valid = (level <= MAX_LEVEL + 1).all() and not (path % np.uint64(2) + starts[:, 1] % span).any()
    valid = valid and np.array_equal(starts[1:], ends[:-1])
    segments = [each for each in team.comm.allgather([*starts[:1], *ends[-1:]]) if each]
    chain = np.vstack(
        [np.zeros(2, np.uint64), *segments, np.array([len(roots.cell_vertices), 0], "u8")]
    )
    _require(
        not team.any(not valid) and np.array_equal(chain[::2], chain[1::2]),
        "its leaves do not cover the roots once, in curve order",
    )


def _check_geometry(forest: Forest) -> None:
    """Follows each path from its root, and compares the corners and root edges that it gives."""
    roots = forest.roots
    corners = roots.corners()[forest.root]
    root_edges = roots.cell_edges[forest.root]
    for level in range(int(forest.level.max(initial=0))):
        deeper = np.flatnonzero(forest.level > level)
        second = (forest.path[deeper] >> np.uint64(63 - level) & np.uint64(1)).astype(bool)
        corners[deeper] = bisect(corners[deeper])[2 * np.arange(len(deeper)) + second]
        parent, new = root_edges[deeper].T, np.full(len(deeper), -1)
        root_edges[deeper] = np.where(
            second, [parent[1], parent[0], new], [new, parent[2], parent[1]]
        ).T
    _require(
        np.array_equal(corners, forest.corners()),
        "a cell's corners differ from those that its path of bisections gives",
    )
    _require(
        np.array_equal(root_edges, forest.edge_root[forest.cell_edges]),
        "an edge refers to the wrong edge of the roots, and so may have the wrong tags",
    )
    _require(
        len(np.unique(forest.cell_vertices)) == len(forest.points), "a vertex belongs to no cell"
    )


def _check_edges(forest: Forest) -> None:
    sides = forest.edge_sides
    edge, _ = np.nonzero(sides >= 0)
    _require(
        np.array_equal(np.sort(sides[sides >= 0]), np.arange(3 * forest.num_cells))
        and np.array_equal(forest.cell_edges.ravel()[sides[sides >= 0]], edge),
        "its tables of each cell's edges and of each edge's cells disagree",
    )
    ends = np.sort(side_vertices(forest.cell_vertices).reshape(-1, 2), axis=1)
    inner = sides[sides[:, 1] >= 0]
    _require((inner[:, 0] < inner[:, 1]).all(), "an edge lists its later cell first")
    _require(
        np.array_equal(ends[inner[:, 0]], ends[inner[:, 1]]),
        "two cells disagree on the ends of their common edge",
    )
    outer = np.flatnonzero(sides[:, 1] == -1)
    _require(np.array_equal(outer, forest.boundary_edges), "its list of boundary edges is wrong")


def check_conformity(forest: Forest) -> None:
    """Checks that no node hangs, and that ranks list what they share in the same order."""
    team, ends = forest.team, forest.cell_vertices.ravel()[forest.shared_ends]
    on_roots = forest.edge_root[forest.boundary_edges]
    hangs = (on_roots < 0) | (forest.roots.edge_sides[on_roots, 1] >= 0)
    _require(
        not team.any(hangs.any()),
        "it does not conform: an edge inside the domain has only one cell",
    )
    for shared, vertices in (
        (forest.shared_edges, ends),
        (forest.shared_vertices, forest.shared_vertices.numbers),
    ):
        # Compare the counts first, since an MPI message of the wrong length would be fatal.
        counts = np.bincount(shared.ranks, minlength=team.size)
        agree = team.comm.alltoall(counts.tolist()) == counts.tolist()
        _require(
            not team.any(not agree),
            "it does not conform: two ranks disagree on how many edges or vertices they share",
        )
        points = forest.points[vertices]
        agree = np.array_equal(shared.swap(points), points, equal_nan=True)
        _require(
            not team.any(not agree),
            "it does not conform: two ranks disagree on where a shared vertex lies",
        )
