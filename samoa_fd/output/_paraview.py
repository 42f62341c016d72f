"""A series of snapshots for ParaView, each with its own cells."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.parallel._team import Team
from samoa_fd.tables._text import write_atomically

_Arrays = Mapping[str, np.ndarray]
_NONE: _Arrays = MappingProxyType({})
# meshio holds several copies of a file's data in memory, so a large grid is written in pieces.
_LARGE_GRID_CELLS, _PIECE_CELLS = 2**22, 2**18


class ParaViewSeries:
    """Writes `NAME.pvd`, which lists the files `NAME_00000.vtu` and so on beside it.

    On several ranks it lists `NAME_00000.pvtu`, which joins a file `NAME_00000_RANK.vtu` from
    each rank that has cells. For a large grid a rank may write several files,
    `NAME_00000_RANK_PART.vtu`; then a serial run has a `.pvtu` too. All ranks call each method.
    """

    def __init__(self, path: Path, team: Team, entries: Sequence[tuple[float, str]]) -> None:
        """Continues `entries`, the times and file names of earlier snapshots."""
        self._path, self._team, self.entries = path, team, list(entries)
        if entries:
            self._write_pvd()

    @property
    def last_time(self) -> float | None:
        return self.entries[-1][0] if self.entries else None

    def write(self, time: float, forest: Forest, fields: _Arrays, means: _Arrays = _NONE) -> None:
        """Adds fields that are given as (cells, 1 or 3 corners) or (cells, 1 or 3, 2).

        Each is stored as cell means, which are those of the corners unless they are in `means`.
        Those with corner values are also stored as point data, for which every cell gets points of
        its own.
        """
        team, stem = self._team, f"{self._path.stem}_{len(self.entries):05d}"
        most = _PIECE_CELLS if forest.offsets[-1] > _LARGE_GRID_CELLS else _LARGE_GRID_CELLS
        counts = np.diff(forest.offsets)
        pieces = [_pieces(f"{stem}_{rank}", cells, most) for rank, cells in enumerate(counts)]
        names, own = [name for each in pieces for name in each], pieces[team.rank]
        is_joined = team.size > 1 or len(names) > 1
        name = f"{stem}.pvtu" if is_joined else f"{stem}.vtu"
        with team.together():
            for piece, cells in own.items():
                path = self._path.with_name(piece if is_joined else name)
                _write_vtu(path, forest, cells, *_point_and_cell_data(forest, fields, means, cells))
            if is_joined and team.rank == 0:
                kinds = _point_and_cell_data(forest, fields, means, slice(0))
                _write_pvtu(self._path.with_name(name), names, *kinds)
        self.entries.append((time, name))
        self._write_pvd()

    def _write_pvd(self) -> None:
        with self._team.together():
            if self._team.rank == 0:
                index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
                entries = ElementTree.SubElement(index, "Collection")
                for time, name in self.entries:
                    ElementTree.SubElement(entries, "DataSet", timestep=repr(time), file=name)
                _write_xml(self._path, index)


def _pieces(stem: str, cells: int, most: int) -> dict[str, slice]:
    """The file name and the cells of each of one rank's pieces, of `most` cells at most."""
    if cells <= most:
        return {f"{stem}.vtu": slice(cells)} if cells else {}
    starts = enumerate(range(0, cells, most))
    return {f"{stem}_{part}.vtu": slice(start, start + most) for part, start in starts}


def _point_and_cell_data(
    forest: Forest, fields: _Arrays, given: _Arrays, cells: slice
) -> tuple[_Arrays, _Arrays]:
    arrays = {
        key: _padded_to_3d(v[cells]) if v.ndim == 3 else v[cells] for key, v in fields.items()
    }
    at_corners = {key: v.reshape(-1, *v.shape[2:]) for key, v in arrays.items() if v.shape[1] == 3}
    means = {key: values.mean(axis=1) for key, values in arrays.items()}
    means |= {key: _padded_to_3d(v[cells]) if v.ndim == 2 else v[cells] for key, v in given.items()}
    return at_corners, means | {"level": forest.level[cells].astype(np.int32)}


def _write_vtu(
    path: Path, forest: Forest, cells: slice, at_corners: _Arrays, means: _Arrays
) -> None:
    import meshio

    def quoted(name: str) -> str:  # meshio does not escape names for XML
        return escape(name, {'"': "&quot;"})

    points, numbers = forest.flat[0], forest.flat[1][cells]
    if at_corners:
        points, numbers = points[numbers.ravel()], np.arange(numbers.size)
    elif len(numbers) < forest.num_cells:
        used, numbers = np.unique(numbers, return_inverse=True)
        points = points[used]
    triangles = forest.turned_anticlockwise(numbers.reshape(-1, 3).astype(np.int32), cells)
    meshio.Mesh(
        _padded_to_3d(points),
        [("triangle", triangles)],
        {quoted(name): values for name, values in at_corners.items()},
        {quoted(name): [values] for name, values in means.items()},
    ).write(path)


def _write_pvtu(path: Path, pieces: Iterable[str], at_corners: _Arrays, means: _Arrays) -> None:
    file = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(file, "PUnstructuredGrid", GhostLevel="0")
    groups = {"PPoints": {"Points": np.empty((0, 3))}, "PPointData": at_corners, "PCellData": means}
    for tag, arrays in groups.items():
        group = ElementTree.SubElement(grid, tag)
        for name, values in arrays.items():
            kind = values.dtype.name.title().replace("Uint", "UInt")
            width = str(math.prod(values.shape[1:]))
            ElementTree.SubElement(
                group, "PDataArray", type=kind, Name=name, NumberOfComponents=width
            )
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    _write_xml(path, file)


def _write_xml(path: Path, element: ElementTree.Element) -> None:
    ElementTree.indent(element)
    write_atomically(path, ElementTree.tostring(element, "unicode", xml_declaration=True))


def _padded_to_3d(vectors: np.ndarray) -> np.ndarray:
    return np.concatenate([vectors, np.zeros_like(vectors[..., :1])], axis=-1)
