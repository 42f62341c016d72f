"""The settings of a Firedrake mesh that pass from one grid to the next, apart from its labels."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from samoa_fd._errors import InputError
from samoa_fd.forest._forest import Forest
from samoa_fd.forest._overlap import Overlap
from samoa_fd.forest._triangles import barycentric
from samoa_fd.grid._checkpoint_names import own_name
from samoa_fd.grid.multigrid._lineage import Lineage
from samoa_fd.parallel._team import team_of

_Type = fd.DistributedMeshOverlapType
_DEFAULT_OVERLAP = (_Type.FACET, 1)
_FIREDRAKE_FLAGS = {"name", "extruded", "variable_layers"}


@dataclass(frozen=True, eq=False)
class CellSizes:
    """The `cell_sizes` that a script has given a mesh, as values (cells, 3) at the corners."""

    forest: Forest
    values: np.ndarray

    def on(self, forest: Forest) -> np.ndarray:
        """The values at the corners of another forest with the same roots. It is collective."""
        if forest is self.forest:
            return self.values
        overlap = Overlap(self.forest, forest)
        old, values = (
            overlap.fetched(each)[overlap.old_cell] for each in (self.forest.corners(), self.values)
        )
        weights = barycentric(old[:, None], forest.corners()[overlap.new_cell])
        result, inside = np.empty((forest.num_cells, 3)), weights.min(axis=2)
        for corner in range(3):  # of a new cell's pieces, take the one whose old cell has it
            best = np.lexsort((-inside[:, corner], overlap.new_cell))[overlap.first_pieces]
            result[:, corner] = (weights[best, corner] * values[best]).sum(axis=1)
        return result


@dataclass(frozen=True, eq=False)
class Settings:
    """By default, those that `Mesh` gives."""

    overlap: tuple[Any, int] = _DEFAULT_OVERLAP
    name: str = fd.mesh.DEFAULT_MESH_NAME
    tolerance: float = 0.5
    # A script's own attributes, such as `cartesian`. Numbers and fields may depend on the cells.
    flags: Mapping[str, bool | str] = field(default_factory=dict)
    lineage: Lineage = field(default_factory=Lineage)
    cell_sizes: CellSizes | None = None

    @classmethod
    def of_mesh(
        cls, mesh: fd.MeshGeometry, lineage: Lineage, cell_sizes: CellSizes | None
    ) -> Settings:
        flags = {
            name: value
            for name, value in vars(mesh).items()
            if isinstance(value, bool | str) and name[0] != "_" and name not in _FIREDRAKE_FLAGS
        }
        return cls(_overlap_of(mesh), own_name(mesh), mesh.tolerance, flags, lineage, cell_sizes)

    def described(self) -> dict[str, Any]:
        """The entry "mesh" of a checkpoint's header."""
        return {
            "overlap": [self.overlap[0].name, int(self.overlap[1])],
            "name": self.name,
            "tolerance": float(self.tolerance),
            "flags": dict(self.flags),
            "multigrid": self.lineage.had_levels,
            "cell_sizes": self.cell_sizes is not None,
        }

    @classmethod
    def from_description(cls, entry: Mapping[str, Any]) -> Settings:
        """The settings but for the cell sizes, from the result of `described`."""
        kind, depth = entry["overlap"]
        overlap, flags = (_Type[kind], int(depth)), dict(entry["flags"])
        lineage = Lineage(had_levels=entry["multigrid"])
        return cls(overlap, entry["name"], float(entry["tolerance"]), flags, lineage)


def overlap_in(distribution_parameters: Mapping[str, Any] | None) -> tuple[Any, int] | None:
    """The overlap that a user's argument asks for, if any."""
    parameters = {} if distribution_parameters is None else distribution_parameters
    if not isinstance(parameters, Mapping) or parameters.keys() - {"overlap_type"}:
        raise InputError(
            f"distribution_parameters is {parameters!r}, but a grid is partitioned along its "
            "curve; give a dict with the key 'overlap_type' only"
        )
    match overlap := parameters.get("overlap_type"):
        case None:
            return None
        case (_Type() as kind, numbers.Integral() as depth) if int(depth) >= 0:
            return _at_least_default(kind, int(depth))
    raise InputError(
        f"the overlap_type is {overlap!r}; give a kind and a depth, such as "
        "(DistributedMeshOverlapType.VERTEX, 2)"
    )


def _overlap_of(mesh: fd.MeshGeometry) -> tuple[Any, int]:
    kind, depth = mesh._distribution_parameters["overlap_type"]
    # A mesh that a CheckpointFile restores with its halo tells of that only by this name.
    saved = re.search(r"\((FACET|RIDGE|VERTEX),(\d+)\)$", mesh._distribution_name)
    if kind == _Type.NONE and saved:
        kind, depth = _Type[saved[1]], int(saved[2])
    return _at_least_default(kind, depth)


def _at_least_default(kind: Any, depth: int) -> tuple[Any, int]:
    """Without a halo, the facet integrals of the indicators would be wrong between ranks."""
    return _DEFAULT_OVERLAP if kind == _Type.NONE or depth == 0 else (kind, depth)


def own_cell_sizes(mesh: fd.MeshGeometry) -> fd.Function | None:
    """The mesh's `cell_sizes` if a script has set or changed them. It is collective."""
    if (sizes := vars(mesh).get("cell_sizes")) is None:
        return None
    space = fd.FunctionSpace(mesh, "Lagrange", 1)
    if not isinstance(sizes, fd.Function) or sizes.function_space() != space:
        raise InputError(
            "the mesh's cell_sizes are not a scalar CG1 Function on that mesh, so they cannot "
            "follow to a new grid; interpolate them into FunctionSpace(mesh, 'CG', 1)"
        )
    if "_samoa_default_sizes" not in vars(mesh):
        with stop_annotating():
            mesh._samoa_default_sizes = fd.MeshGeometry.cell_sizes.func(mesh).dat.data_ro
    is_default = np.allclose(sizes.dat.data_ro, mesh._samoa_default_sizes, rtol=1e-9, atol=0)
    return sizes if team_of(mesh.comm).any(not is_default) else None
