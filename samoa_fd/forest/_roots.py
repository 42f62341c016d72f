"""The coarsest triangles of a grid, with their tags, in an order that their geometry fixes."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest import _seams
from samoa_fd.forest._root_order import curve_order
from samoa_fd.forest._triangles import side_vertices, signed_areas

MAX_ROOTS = 2**24

_BY_AGE = np.array([[0, 2, 1], [2, 0, 1]])  # of a first and a second child, from level 2 on


@dataclass(frozen=True, eq=False)
class Roots:
    """A conforming triangle mesh in curve order, with its tags. Every rank holds all of it.

    Corners and sides are numbered as in a `Forest`.
    """

    points: np.ndarray  # (vertices, 2); NaN if periodic, since a vertex may have two positions
    cell_vertices: np.ndarray  # (cells, 3)
    cell_edges: np.ndarray  # (cells, 3)
    edge_sides: np.ndarray  # (edges, 2): 3 * cell + side, or -1 beyond the boundary
    cell_tags: Mapping[int, np.ndarray]  # tag -> cells
    edge_tags: Mapping[int, np.ndarray]  # tag -> edges
    # For a periodic mesh: the same cells without the periodic identification, and the pairs of
    # boundary edges that are identified, by their vertices in `cut_open`.
    cut_open: Roots | None = None
    seams: np.ndarray = field(default_factory=_seams.NO_SEAMS.copy)

    @property
    def flat(self) -> Roots:
        """The same cells without any periodic identification, so each vertex has one position."""
        return self.cut_open or self

    def corners(self) -> np.ndarray:
        """Corner coordinates, of shape (cells, 3, 2)."""
        return self.flat.points[self.flat.cell_vertices]

    def corners_by_age(self, root: np.ndarray, path: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The corner numbers (cells, 3) of these leaves, from the oldest vertex to the newest.

        A root vertex with a lower index counts as older. So both cells of an edge, on any ranks,
        agree on its direction.
        """
        second = (path >> (64 - np.maximum(level, 1)).astype(np.uint64)).astype(np.uint8) & 1
        order, top = _BY_AGE.take(second, axis=0), np.flatnonzero(level < 2)
        if not len(top):
            return order
        ages = self.cell_vertices[root[top]]
        child = np.take_along_axis(ages, second[top, None] + [0, 0, 1], axis=1)
        child[:, 1] = len(self.points)
        order[top] = np.where(level[top, None] == 0, ages, child).argsort(axis=1)
        return order

    @cached_property
    def signed_areas(self) -> np.ndarray:
        """Positive where the corners run anticlockwise."""
        return signed_areas(self.corners())

    @cached_property
    def box(self) -> tuple[float, float, float, float]:
        """The bounding box x0, x1, y0, y1."""
        x, y = self.flat.points.T
        return float(x.min()), float(x.max()), float(y.min()), float(y.max())

    @cached_property
    def boundary_tags(self) -> list[int]:
        """The tags that some boundary edge carries."""
        outer = self.edge_sides[:, 1] < 0
        return sorted(tag for tag, edges in self.edge_tags.items() if outer[edges].any())

    def boundary_edges_with(self, tag: int) -> np.ndarray:
        """The boundary edges that carry a tag; an InputError if there are none."""
        if tag not in (tags := self.boundary_tags):
            advice = (
                f"its ids are {', '.join(map(str, tags))}"
                if tags
                else "the mesh has no boundary ids, so add them to it"
            )
            raise InputError(f"no part of the boundary has the id {tag!r}; {advice}")
        return self.edge_tags[tag][self.edge_sides[self.edge_tags[tag], 1] < 0]

    def edges_under(self, conditions: Mapping[int, Any]) -> dict[int, np.ndarray]:
        """The boundary edges of each tag in `conditions`.

        Raises an InputError if two tags share an edge and have different conditions.
        """
        edges = {tag: self.boundary_edges_with(tag) for tag in conditions}
        for a, b in itertools.combinations(conditions, 2):
            overlap = np.isin(edges[a], edges[b]).any()
            if overlap and not np.array_equal(conditions[a], conditions[b]):
                raise InputError(
                    f"the boundary ids {a} and {b} share edges, but their conditions differ; "
                    "give one of them only"
                )
        return edges

    @cached_property
    def fans(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells around each vertex, in compressed rows: the rows' starts, and the cells."""
        corners = self.cell_vertices.ravel()
        starts = np.concatenate([[0], np.cumsum(np.bincount(corners))])
        return starts.astype(np.int32), (np.argsort(corners, kind="stable") // 3).astype(np.int32)

    @cached_property
    def islands(self) -> np.ndarray:
        """For each cell, the index of its connected component. A shared vertex connects cells."""
        first, others = np.repeat(self.cell_vertices[:, 0], 2), self.cell_vertices[:, 1:].ravel()
        return _seams.components(len(self.points), first, others)[self.cell_vertices[:, 0]]

    @cached_property
    def fingerprint(self) -> bytes:
        """A hash of the triangles, which does not depend on how the input numbered them."""
        corners = (self.corners() + 0.0).astype("<f8")  # the sum turns -0.0 into 0.0
        return hashlib.sha256(corners.tobytes() + self.seams.astype("<i4").tobytes()).digest()


def make_roots(
    points: np.ndarray,
    triangles: np.ndarray,
    cell_tags: Mapping[int, np.ndarray],
    edge_tags: Mapping[int, np.ndarray],
    lattice: np.ndarray | None = None,
    seams: np.ndarray = _seams.NO_SEAMS,
) -> Roots:
    """Checks a triangle mesh, and orders its vertices, triangles and corners.

    `cell_tags` maps tags to indices of `triangles`, and `edge_tags` to pairs of vertices. `lattice`
    has the points' positions in the unit square whose Sierpinski curve guides the order. By default
    that is the mesh's bounding square.
    """
    check_cells(points, triangles)
    by_position = _vertex_order(points, triangles)
    renumbered = np.argsort(by_position)
    points, triangles = points[by_position], renumbered[triangles]
    if lattice is None:
        guide = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    else:
        guide = lattice[by_position]

    seams = _seams.canonical(renumbered[seams])
    triangles = _longest_edge_opposite_middle(points, triangles, seams)
    order, triangles = curve_order(guide, triangles, _connect(points, triangles)[2])
    place = np.argsort(order)
    return ordered_roots(
        points,
        triangles,
        {tag: place[cells] for tag, cells in cell_tags.items()},
        {tag: renumbered[pairs] for tag, pairs in edge_tags.items()},
        seams,
    )


def ordered_roots(
    points: np.ndarray,
    triangles: np.ndarray,
    cell_tags: Mapping[int, np.ndarray],
    edge_tags: Mapping[int, np.ndarray],
    seams: np.ndarray = _seams.NO_SEAMS,
) -> Roots:
    """As `make_roots`, for vertices, triangles and corners that are in their order already."""
    edge_keys, cell_edges, edge_sides = _connect(points, triangles)
    flat = Roots(
        points=np.ascontiguousarray(points, dtype=np.float64),
        cell_vertices=np.ascontiguousarray(triangles, dtype=np.int32),
        cell_edges=cell_edges.astype(np.int32),
        edge_sides=edge_sides.astype(np.int32),
        cell_tags={tag: np.sort(cells) for tag, cells in cell_tags.items()},
        edge_tags={
            tag: np.unique(np.searchsorted(edge_keys, _edge_keys(pairs, len(points))))
            for tag, pairs in edge_tags.items()
        },
    )
    if not len(seams):
        return flat
    vertex = _seams.joined_vertices(points, triangles, seams)
    pairs = np.searchsorted(edge_keys, _edge_keys(seams, len(points)))
    edge = _seams.components(len(edge_keys), *pairs.T)
    return Roots(
        points=np.full((vertex.max() + 1, 2), np.nan),
        cell_vertices=vertex[triangles],
        cell_edges=edge[cell_edges],
        edge_sides=_sides_of(edge[cell_edges].ravel()).astype(np.int32),
        cell_tags=flat.cell_tags,
        edge_tags={tag: np.unique(edge[edges]) for tag, edges in flat.edge_tags.items()},
        cut_open=flat,
        seams=seams,
    )


def rectangle_roots(nx: int, ny: int, box: tuple[float, float, float, float]) -> Roots:
    """`nx` by `ny` blocks of two roots, with ids 1 west, 2 east, 3 south and 4 north."""
    if 2 * nx * ny > MAX_ROOTS:
        raise InputError(
            f"{nx} by {ny} blocks would have {2 * nx * ny:,} roots, and the limit is "
            f"{MAX_ROOTS:,}; use fewer blocks, and refine them"
        )
    column, row = np.meshgrid(np.arange(nx + 1), np.arange(ny + 1), indexing="ij")
    x, y = np.linspace(box[0], box[1], nx + 1), np.linspace(box[2], box[3], ny + 1)
    vertex = np.arange(column.size).reshape(column.shape)
    ring = np.stack([vertex[:-1, :-1], vertex[1:, :-1], vertex[1:, 1:], vertex[:-1, 1:]], axis=-1)
    # Diagonals alternate as they do in a bisected square, so that the curve can be continuous.
    turned = (column + row)[:-1, :-1] % 2 == 1
    ring[turned] = np.roll(ring[turned], 1, axis=-1)
    sides = {1: vertex[0], 2: vertex[-1], 3: vertex[:, 0], 4: vertex[:, -1]}
    return make_roots(
        np.column_stack([x[column.ravel()], y[row.ravel()]]),
        ring[..., [0, 1, 2, 2, 3, 0]].reshape(-1, 3),
        cell_tags={},
        edge_tags={tag: np.column_stack([line[:-1], line[1:]]) for tag, line in sides.items()},
        lattice=np.column_stack([column.ravel(), row.ravel()])
        / 2 ** (max(nx, ny) - 1).bit_length(),
    )


def _vertex_order(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Sorts the vertices by position, and those that coincide, as on a slit, by their cells."""
    centres = np.sort(points[triangles], axis=1).sum(axis=1)
    first_cell = np.full(len(points), len(triangles))
    np.minimum.at(first_cell, triangles, np.argsort(np.lexsort(centres.T))[:, None])
    return np.lexsort((first_cell, *points.T))


def _format_point(point: np.ndarray) -> str:
    return f"({point[0]:.9g}, {point[1]:.9g})"


def check_cells(points: np.ndarray, triangles: np.ndarray) -> None:
    """Raises an InputError for a mesh that cannot give roots."""
    if not 0 < len(triangles) <= MAX_ROOTS:
        raise InputError(
            f"the mesh has {len(triangles):,} triangles; give one with 1 to {MAX_ROOTS:,}"
        )
    if not np.isfinite(points).all():
        raise InputError(
            f"the mesh has {np.count_nonzero(~np.isfinite(points))} coordinate(s) that are NaN or "
            "infinite; give every vertex a finite position"
        )
    stray = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(points)) == 0)
    if stray.size:
        raise InputError(
            f"the mesh has {stray.size} stray point(s) that belong to no triangle, the first at "
            f"{_format_point(points[stray[0]])}; remove them"
        )
    corners = points[triangles]
    extent = np.ptp(corners, axis=1).max(axis=1)
    rounding = 4 * np.finfo(float).eps * extent * np.abs(corners).max(axis=(1, 2))
    flat = np.flatnonzero(np.abs(signed_areas(corners)) <= rounding)
    if flat.size:
        raise InputError(
            f"the mesh has {flat.size} cell(s) of zero area, the first at "
            f"{_format_point(corners[flat[0]].mean(axis=0))}; remove them"
        )


def _edge_keys(pairs: np.ndarray, vertices: int) -> np.ndarray:
    return pairs.min(axis=-1).astype(np.int64) * vertices + pairs.max(axis=-1)


def _longest_edge_opposite_middle(
    points: np.ndarray, triangles: np.ndarray, seams: np.ndarray
) -> np.ndarray:
    """Rotates each triangle's corners so that its longest edge is side 1, the refinement edge.

    Ties are broken by one order of all edges. There is then no cycle of cells in which each waits
    for the next to coarsen, so coarsening can always reach the roots.
    """
    ends = side_vertices(triangles)
    if len(seams):  # both copies of a periodic edge must get exactly the same length and key
        keys, copies = (_edge_keys(each, len(points)) for each in (ends, seams[:, 1]))
        order, is_copy = np.argsort(copies), np.isin(keys, copies)
        ends[is_copy] = seams[order[copies[order].searchsorted(keys[is_copy])], 0]
    lengths = np.square(points[ends[..., 0]] - points[ends[..., 1]]).sum(axis=-1)
    longest = np.lexsort((_edge_keys(ends, len(points)), lengths), axis=-1)[:, -1]
    return np.take_along_axis(triangles, np.add.outer(longest, [-1, 0, 1]) % 3, axis=1)


def _connect(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sorted keys of the edges, and the tables `cell_edges` and `edge_sides`."""
    ends = side_vertices(triangles).reshape(-1, 2)
    keys, first, edges, uses = np.unique(
        _edge_keys(ends, len(points)), return_index=True, return_inverse=True, return_counts=True
    )
    if uses.max() > 2:
        middle = points[ends[first[uses.argmax()]]].mean(axis=0)
        raise InputError(
            f"{uses.max()} cells share the mesh's edge at {_format_point(middle)}; remove the "
            "duplicates, or if the mesh is periodic, make it three cells wide or more"
        )
    return keys, edges.reshape(-1, 3), _sides_of(edges)


def _sides_of(edges: np.ndarray) -> np.ndarray:
    """The table `edge_sides`, from the flattened table `cell_edges`."""
    first = np.unique(edges, return_index=True)[1]
    sides = np.column_stack([first, np.full_like(first, -1)])
    second = np.flatnonzero(first[edges] != np.arange(len(edges)))
    sides[edges[second], 1] = second
    return sides
