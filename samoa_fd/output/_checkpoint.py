"""The checkpoint format, which docs/checkpoints.md describes."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.forest import _invariants
from samoa_fd.forest._forest import Forest, labelled, labels_of, of_leaves
from samoa_fd.forest._labels import Labels, Stratum
from samoa_fd.forest._partition import even_offsets
from samoa_fd.forest._roots import Roots, check_cells, ordered_roots
from samoa_fd.forest._seams import NO_SEAMS
from samoa_fd.forest._triangles import side_vertices
from samoa_fd.output._hdf5 import Reader, write_file
from samoa_fd.parallel import _events
from samoa_fd.parallel._team import Team

FORMAT, VERSION = b"samoa-fd checkpoint", 1

_LEAF_DTYPES = {"root": np.int32, "path": np.uint64, "level": np.uint8}


def write_checkpoint(
    path: Path,
    forest: Forest,
    header: Mapping[str, Any],
    replicated: Mapping[str, np.ndarray],
    by_cell: Mapping[str, np.ndarray],
) -> None:
    """Writes the forest, a header that JSON can hold, and arrays by the names of their datasets.

    Those in `replicated` are taken from rank 0. Those in `by_cell` have a row for each of this
    rank's cells.
    """
    roots, seams = forest.roots.flat, forest.roots.seams
    about_roots: dict[str, Any] = {
        "cell_tags": list(roots.cell_tags),
        "edge_tags": list(roots.edge_tags),
        "periodic": bool(len(seams)),
    }
    if labels := labels_of(forest):
        about_roots["labels"] = [
            {"name": name, "value": value, "closed": stratum.is_closed}
            for (name, value), stratum in labels.items()
        ]
    ends = side_vertices(roots.cell_vertices).reshape(-1, 2)[roots.edge_sides[:, 0]]
    replicated = {
        "header": np.frombuffer(json.dumps({**about_roots, **header}).encode(), np.uint8),
        "roots/points": roots.points,
        "roots/triangles": roots.cell_vertices,
        **{f"roots/cell_tags/{tag}": cells for tag, cells in roots.cell_tags.items()},
        **{f"roots/edge_tags/{tag}": ends[edges] for tag, edges in roots.edge_tags.items()},
        **({"roots/seams": seams} if len(seams) else {}),
        **{f"labels/{number}": each.nodes for number, each in enumerate(labels.values())},
        **replicated,
    }
    leaves = {f"leaves/{name}": getattr(forest, name) for name in _LEAF_DTYPES}
    attributes = {"format": np.bytes_(FORMAT), "format_version": VERSION}
    with _events.CHECKPOINT:
        distributed = leaves | dict(by_cell)
        write_file(path, forest.team, attributes, replicated, distributed, forest.offsets)


class Checkpoint:
    """An open checkpoint. All ranks call each method."""

    def __init__(self, file: Reader, team: Team) -> None:
        self.file, self._team = file, team
        with file.checking():
            if file.attributes.get("format") != FORMAT:
                raise InputError(
                    "it is an HDF5 file, but not a checkpoint of samoa-fd; give a file that a "
                    "run, save_checkpoint or samoa_fd.save wrote"
                )
            if (version := int(file.attributes["format_version"])) > VERSION:
                raise InputError(
                    f"its format, version {version}, is newer than version {VERSION}, which this "
                    "samoa-fd reads; upgrade samoa-fd"
                )
        text = file.read_replicated("header").tobytes()
        with file.checking():
            self.header: dict[str, Any] = dict(json.loads(text))

    def forest(self, expected: Roots | None = None) -> Forest:
        """The stored forest, divided evenly among the ranks. Its roots must be any `expected`."""
        file, team, roots = self.file, self._team, self._roots()
        if expected and expected.fingerprint != roots.fingerprint:
            raise InputError(
                f"{file.path} has other roots than this run: {_extent(roots)}, against "
                f"{_extent(expected)} here; use the same mesh, or the same box and blocks, as the "
                "run that wrote it"
            )
        roots = expected or roots
        offsets = even_offsets(file.length("leaves/root"), team.size)
        keys = [
            file.read_distributed(f"leaves/{name}", offsets).astype(kind)
            for name, kind in _LEAF_DTYPES.items()
        ]
        try:
            _invariants.check_coverage(roots, team, *keys)
            forest = of_leaves(roots, team, *keys)
            _invariants.check_conformity(forest)
        except RuntimeError as error:
            raise file.damaged(error) from None
        labels = self._labels()
        if not all(stratum.fits(forest) for stratum in labels.values()):
            raise file.damaged("a label does not fit its cells")
        return labelled(forest, labels)

    def _labels(self) -> Labels:
        labels = {}
        for number, entry in enumerate(self.header.get("labels", ())):
            nodes = self.file.read_replicated(f"labels/{number}")
            with self.file.checking():
                stratum = Stratum(nodes.astype(np.uint64).reshape(-1, 4), bool(entry["closed"]))
                labels[str(entry["name"]), int(entry["value"])] = stratum
        return labels

    def _roots(self) -> Roots:
        file = self.file
        points, triangles = (
            file.read_replicated("roots/points"),
            file.read_replicated("roots/triangles"),
        )
        tags = (
            {tag: file.read_replicated(f"roots/{kind}/{tag}") for tag in self.header[kind]}
            for kind in ("cell_tags", "edge_tags")
        )
        cell_tags, edge_tags = tags
        seams = file.read_replicated("roots/seams") if self.header.get("periodic") else NO_SEAMS
        with file.checking():
            check_cells(points, triangles)
            roots = ordered_roots(points, triangles, cell_tags, edge_tags, seams)
        return roots


def _extent(roots: Roots) -> str:
    box = ",".join(f"{edge:.9g}" for edge in roots.box)
    return f"{len(roots.flat.cell_vertices):,} root cells within {box}"


@contextlib.contextmanager
def open_checkpoint(path: Path, team: Team) -> Iterator[Checkpoint]:
    with contextlib.closing(Reader(path, team)) as file:
        yield Checkpoint(file, team)
