"""The checkpoint format, which docs/checkpoints.md describes."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest import _events, _invariants
from samoa_fd.forest._forest import Forest, of_leaves
from samoa_fd.forest._partition import even_offsets
from samoa_fd.forest._roots import Roots, check_cells, ordered_roots
from samoa_fd.forest._seams import NO_SEAMS
from samoa_fd.forest._team import Team
from samoa_fd.forest._triangles import side_vertices
from samoa_fd.io._hdf5 import Reader, write_file

FORMAT, VERSION = b"samoa-fd checkpoint", 1

_KEYS = {"root": np.int32, "path": np.uint64, "level": np.uint8}


def write_checkpoint(
    path: Path,
    forest: Forest,
    header: Mapping[str, Any],
    whole: Mapping[str, np.ndarray],
    by_cell: Mapping[str, np.ndarray],
) -> None:
    """Writes the forest, a header that JSON can hold, and arrays that are replicated or not."""
    roots, seams = forest.roots.flat, forest.roots.seams
    about_roots = {
        "cell_tags": list(roots.cell_tags),
        "edge_tags": list(roots.edge_tags),
        "periodic": bool(len(seams)),
    }
    ends = side_vertices(roots.cell_vertices).reshape(-1, 2)[roots.edge_sides[:, 0]]
    whole = {
        "header": np.frombuffer(json.dumps({**about_roots, **header}).encode(), np.uint8),
        "roots/points": roots.points,
        "roots/triangles": roots.cell_vertices,
        **{f"roots/cell_tags/{tag}": cells for tag, cells in roots.cell_tags.items()},
        **{f"roots/edge_tags/{tag}": ends[edges] for tag, edges in roots.edge_tags.items()},
        **({"roots/seams": seams} if len(seams) else {}),
        **whole,
    }
    leaves = {f"leaves/{name}": getattr(forest, name) for name in _KEYS}
    attributes = {"format": np.bytes_(FORMAT), "format_version": VERSION}
    with _events.CHECKPOINT:
        write_file(path, forest.team, attributes, whole, leaves | dict(by_cell), forest.offsets)


class Checkpoint:
    """An open checkpoint. All ranks call each method."""

    def __init__(self, file: Reader, team: Team) -> None:
        self.file, self._team = file, team
        with file.checking():
            if file.attributes.get("format") != FORMAT:
                raise InputError("it is an HDF5 file, but no checkpoint of samoa-fd")
            if (version := int(file.attributes["format_version"])) > VERSION:
                raise InputError(
                    f"its format, version {version}, is newer than version {VERSION}, which this "
                    "samoa-fd reads; upgrade samoa-fd"
                )
        text = file.whole("header").tobytes()
        with file.checking():
            self.header: dict[str, Any] = dict(json.loads(text))

    def forest(self, expected: Roots | None = None) -> Forest:
        """The grid, with the same number of cells on each rank, and on any `expected` roots."""
        file, team, roots = self.file, self._team, self._roots()
        if expected and expected.fingerprint != roots.fingerprint:
            raise InputError(f"{file.path} has other roots than this run; keep the mesh or the box")
        roots = expected or roots
        offsets = even_offsets(file.length("leaves/root"), team.size)
        keys = [file.spread(f"leaves/{name}", offsets).astype(kind) for name, kind in _KEYS.items()]
        try:
            _invariants.check_coverage(roots, team, *keys)
            forest = of_leaves(roots, team, *keys)
            _invariants.check_conformity(forest)
        except RuntimeError as error:
            raise file.damaged(error) from None
        return forest

    def _roots(self) -> Roots:
        file = self.file
        points, triangles = file.whole("roots/points"), file.whole("roots/triangles")
        tags = (
            {tag: file.whole(f"roots/{kind}/{tag}") for tag in self.header[kind]}
            for kind in ("cell_tags", "edge_tags")
        )
        cell_tags, edge_tags = tags
        seams = file.whole("roots/seams") if self.header.get("periodic") else NO_SEAMS
        with file.checking():
            check_cells(points, triangles)
            roots = ordered_roots(points, triangles, cell_tags, edge_tags, seams)
        return roots


@contextlib.contextmanager
def open_checkpoint(path: Path, team: Team) -> Iterator[Checkpoint]:
    with contextlib.closing(Reader(path, team)) as file:
        yield Checkpoint(file, team)
