"""A series of snapshots for ParaView, each with its own cells."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from samoa_fd.forest._forest import Forest
from samoa_fd.io._text import write_whole


class ParaViewSeries:
    """Writes `NAME.pvd`, which lists the files `NAME_00000.vtu` and so on beside it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        self._entries = ElementTree.SubElement(self._index, "Collection")

    def write(self, time: float, forest: Forest, fields: Mapping[str, np.ndarray]) -> None:
        """Adds fields that are given as (cells, 1 or 3 corners) or (cells, 1 or 3, 2).

        Each is stored as cell means. Those with corner values are also stored as point data,
        for which every cell gets points of its own.
        """
        import meshio

        arrays = {escape(name, {'"': "&quot;"}): values for name, values in fields.items()}
        arrays = {name: _in_space(v) if v.ndim == 3 else v for name, v in arrays.items()}
        at_corners = {
            name: values.reshape(-1, *values.shape[2:])
            for name, values in arrays.items()
            if values.shape[1] == 3
        }
        points, cells = forest.points, forest.cell_vertices
        if at_corners:
            points = forest.corners().reshape(-1, 2)
            cells = np.arange(cells.size, dtype=np.int32).reshape(-1, 3)
        cells = forest.turned_anticlockwise(cells)
        means = {name: [values.mean(axis=1)] for name, values in arrays.items()}
        means["level"] = [forest.level.astype(np.int32)]

        name = f"{self._path.stem}_{len(self._entries):05d}.vtu"
        mesh = meshio.Mesh(_in_space(points), [("triangle", cells)], at_corners, means)
        mesh.write(self._path.with_name(name))
        ElementTree.SubElement(self._entries, "DataSet", timestep=repr(time), file=name)
        ElementTree.indent(self._index)
        write_whole(self._path, ElementTree.tostring(self._index, "unicode", xml_declaration=True))


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.concatenate([vectors, np.zeros_like(vectors[..., :1])], axis=-1)
