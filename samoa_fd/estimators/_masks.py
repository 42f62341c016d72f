"""Where subdomains lie and where conditions hold, as Functions and arrays."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from samoa_fd.estimators._compiled import compiled_once, space_of


class SubdomainMask(NamedTuple):
    """Positive on the cells or facets that carry a tag, and 0 on the others."""

    integral_type: str
    tag: int

    def on(self, mesh: fd.MeshGeometry) -> fd.Function:
        kind = self.integral_type
        space = space_of(mesh, "DG", 0) if kind == "cell" else _facet_space(mesh)
        mask = fd.Function(space)

        def sizes() -> ufl.Form:
            test, measure = fd.TestFunction(space), ufl.Measure(kind, mesh, self.tag)
            return (test("+") if kind == "interior_facet" else test) * measure

        compiled_once(self, [mask], sizes).assembler([], mask)()
        return mask


class DirichletMask(NamedTuple):
    """1 on the facets that carry one of the tags, and 0 on the others."""

    tags: tuple[Any, ...]

    def on(self, mesh: fd.MeshGeometry) -> fd.Function:
        mask = fd.Function(space := _facet_space(mesh))
        for tag in self.tags:
            mask.dat.data_wo_with_halos[space.boundary_nodes(tag)] = 1
        return mask


Mask = SubdomainMask | DirichletMask


def place_of(bc: fd.DirichletBC) -> tuple[int | None, int | None]:
    """The indices of the field and of its component that a condition fixes, where there are any."""
    space = bc.function_space()
    return (space if space.component is None else space.parent).index, space.component


def free_unknowns(u: fd.Function, bcs: Iterable[fd.DirichletBC]) -> list[np.ndarray]:
    """For each field, which of this rank's values (nodes, components) nothing prescribes."""
    fields = list(zip(u.function_space(), u.dat, strict=True))
    masks = [np.ones((len(dat.data_ro), space.block_size), bool) for space, dat in fields]
    for (space, _), mask in zip(fields, masks, strict=True):
        for tag in space.boundary_set or ():
            nodes = space.boundary_nodes(tag)
            mask[nodes[nodes < len(mask)]] = False
    for bc in bcs:
        (index, component), nodes = place_of(bc), bc.node_set.owned_indices
        mask = masks[index or 0] if len(masks) > 1 else masks[0]
        mask[nodes, slice(None) if component is None else component] = False
    return masks


def _facet_space(mesh: fd.MeshGeometry) -> Any:
    """A space with one value on each facet."""
    family, degree = ("CG", 1) if mesh.topological_dimension == 1 else ("HDiv Trace", 0)
    return space_of(mesh, family, degree)
