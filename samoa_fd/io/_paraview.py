"""A series of snapshots for ParaView, each with its own cells."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.forest._team import Team
from samoa_fd.io._text import write_whole

_Arrays = Mapping[str, np.ndarray]


class ParaViewSeries:
    """Writes `NAME.pvd`, which lists the files `NAME_00000.vtu` and so on beside it.

    On several ranks it lists `NAME_00000.pvtu`, which joins a file `NAME_00000_RANK.vtu` from
    each rank that has cells. All ranks call each method.
    """

    def __init__(self, path: Path, team: Team, entries: Sequence[tuple[float, str]]) -> None:
        """Goes on from `entries`, the times and names of earlier snapshots."""
        self._path, self._team, self.entries = path, team, list(entries)
        if entries:
            self._write_index()

    @property
    def last_time(self) -> float | None:
        return self.entries[-1][0] if self.entries else None

    def write(self, time: float, forest: Forest, fields: Mapping[str, np.ndarray]) -> None:
        """Adds fields that are given as (cells, 1 or 3 corners) or (cells, 1 or 3, 2).

        Each is stored as cell means. Those with corner values are also stored as point data,
        for which every cell gets points of its own.
        """
        team, stem = self._team, f"{self._path.stem}_{len(self.entries):05d}"
        name = f"{stem}.pvtu" if team.size > 1 else f"{stem}.vtu"
        writers = np.flatnonzero(np.diff(forest.offsets)).tolist()
        pieces = {rank: f"{stem}_{rank}.vtu" for rank in writers}
        with team.together():
            arrays = {key: _in_space(v) if v.ndim == 3 else v for key, v in fields.items()}
            at_corners = {
                key: values.reshape(-1, *values.shape[2:])
                for key, values in arrays.items()
                if values.shape[1] == 3
            }
            means = {key: values.mean(axis=1) for key, values in arrays.items()}
            means["level"] = forest.level.astype(np.int32)
            if forest.num_cells:
                piece = pieces[team.rank] if team.size > 1 else name
                _write_piece(self._path.with_name(piece), forest, at_corners, means)
            if team.size > 1 and team.rank == 0:
                _write_join(self._path.with_name(name), pieces.values(), at_corners, means)
        self.entries.append((time, name))
        self._write_index()

    def _write_index(self) -> None:
        with self._team.together():
            if self._team.rank == 0:
                index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
                entries = ElementTree.SubElement(index, "Collection")
                for time, name in self.entries:
                    ElementTree.SubElement(entries, "DataSet", timestep=repr(time), file=name)
                _write_xml(self._path, index)


def _write_piece(path: Path, forest: Forest, at_corners: _Arrays, means: _Arrays) -> None:
    import meshio

    def quoted(name: str) -> str:  # meshio writes names as they are
        return escape(name, {'"': "&quot;"})

    points, cells = forest.flat
    if at_corners:
        points = forest.corners().reshape(-1, 2)
        cells = np.arange(cells.size, dtype=np.int32).reshape(-1, 3)
    meshio.Mesh(
        _in_space(points),
        [("triangle", forest.turned_anticlockwise(cells))],
        {quoted(name): values for name, values in at_corners.items()},
        {quoted(name): [values] for name, values in means.items()},
    ).write(path)


def _write_join(path: Path, pieces: Iterable[str], at_corners: _Arrays, means: _Arrays) -> None:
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
    write_whole(path, ElementTree.tostring(element, "unicode", xml_declaration=True))


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.concatenate([vectors, np.zeros_like(vectors[..., :1])], axis=-1)
