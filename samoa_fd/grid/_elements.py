"""The parts of elements, copies of spaces on another mesh, and descriptions of them for a file."""

from __future__ import annotations

from functools import cache
from typing import Any

import finat
import finat.ufl as elements
import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element
from finat.physically_mapped import PhysicallyMappedElement
from finat.quadrature_element import QuadratureElement

from samoa_fd._errors import InputError

Description = dict[str, Any]

_ENRICHED_ELEMENTS = ("EnrichedElement", "NodalEnrichedElement")


def describe_space(space: Any) -> Description:
    """Plain data from which `space_from` rebuilds a space. The space must not be mixed."""
    return {
        "element": _describe_element(space.ufl_element()),
        "name": space.name,
        "boundary_set": sorted(space.boundary_set or (), key=str),
    }


def space_from(description: Description, mesh: fd.MeshGeometry) -> Any:
    space = fd.FunctionSpace(mesh, _element_from(description["element"]), name=description["name"])
    if boundary_set := description["boundary_set"]:
        return fd.RestrictedFunctionSpace(space, boundary_set, name=description["name"])
    return space


def space_on(space: Any, mesh: fd.MeshGeometry) -> Any:
    """The same space, or the same subspace of a mixed or vector space, on another mesh."""
    if space.parent is not None:
        place = space.index if space.component is None else space.component
        return space_on(space.parent, mesh).sub(place)
    parts = [fd.FunctionSpace(mesh, part.ufl_element(), name=part.name) for part in space]
    for index, old in enumerate(space):
        if old.boundary_set:
            parts[index] = fd.RestrictedFunctionSpace(parts[index], old.boundary_set, name=old.name)
    return fd.MixedFunctionSpace(parts, name=space.name) if is_mixed(space) else parts[0]


def index_in_mixed(space: Any) -> int | None:
    """Which part of a mixed space a space is, or is a component of; None if it is in none."""
    return space.index if space.component is None else space.parent.index


def is_mixed(space: Any) -> bool:
    return type(space.ufl_element()) is elements.MixedElement


def component_of(element: Any) -> Any:
    """The UFL element that a vector or tensor element repeats, or else the element itself."""
    while type(element).__name__ in ("VectorElement", "TensorElement"):
        element = element.sub_elements[0]
    return element


def unbroken_of(element: Any) -> Any:
    return element._element if type(element).__name__ == "BrokenElement" else element


def summands_of(element: Any) -> list[Any]:
    """The FInAT elements whose bases, one after another, are that of a UFL element's component."""

    def flattened(part: Any) -> list[Any]:
        if isinstance(part, finat.DiscontinuousElement):
            return flattened(part.element)
        if isinstance(part, finat.EnrichedElement):
            return [each for summand in part.elements for each in flattened(summand)]
        return [part]

    return flattened(create_element(component_of(element)))


@cache
def support_of(element: Any) -> str:
    """Where a UFL element that is not mixed has values: on "cells", on "edges" or at "points".

    The points are those of a cell's quadrature rule. A sum that is not on cells gives "several".
    """
    supports = []
    for summand in summands_of(element):
        if rule := quadrature_rule(summand):
            supports.append("points" if rule[0].shape[1] == 2 else "edges")
        else:
            supports.append("edges" if isinstance(summand, finat.HDivTrace) else "cells")
    return supports[0] if len(supports) == 1 or set(supports) == {"cells"} else "several"


def is_polynomial(element: Any) -> bool:
    """Whether the fields of a UFL element that is not mixed are one polynomial on each cell."""
    is_split = any(each.complex.is_macrocell() for each in summands_of(element))
    return support_of(element) == "cells" and not is_split


@cache
def is_transformed(element: Any) -> bool:
    """Whether FInAT transforms the basis on each cell. It may then depend on `mesh.cell_sizes`."""
    return any(isinstance(each, PhysicallyMappedElement) for each in summands_of(element))


def quadrature_rule(summand: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The points and weights of a FInAT quadrature element, on the cell or on one edge."""
    if not isinstance(summand, QuadratureElement):
        return None
    return np.asarray(summand._rule.point_set.points), np.asarray(summand._weights)


def basis_table(space: Any) -> np.ndarray | None:
    """The reference basis at fixed points, as (nodes, components * points), or None.

    A file stores this table, so that its coefficients can still be read by a version of Firedrake
    that places the nodes differently. Elements that cannot be evaluated inside a cell give None.
    """
    element = space.finat_element
    element = getattr(element, "base_element", element)
    if space.ufl_element().family() in ("Real", "Quadrature", "Boundary Quadrature", "HDiv Trace"):
        return None
    count = 3 * element.space_dimension() + 8
    # A low-discrepancy sequence: multiples of 1/p and 1/p² modulo 1, for the plastic number p.
    # Points outside the reference triangle are reflected into it.
    points = np.arange(1, count + 1)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1
    points = np.where(points.sum(axis=1, keepdims=True) > 1, 1 - points, points)
    try:
        table = element.fiat_equivalent.tabulate(0, points)[0, 0]
    except (NotImplementedError, AttributeError):
        return None
    return table.reshape(len(table), -1) if isinstance(table, np.ndarray) else None


def _describe_element(element: Any) -> Description:
    kind = type(element).__name__
    if kind == "FiniteElement" and isinstance(element.quadrature_scheme(), str | None):
        members = {
            "family": element.family(),
            "degree": int(element.degree()),
            "variant": element.variant(),
            "quad_scheme": element.quadrature_scheme(),
        }
    elif kind == "VectorElement":
        members = {
            "of": _describe_element(element.sub_elements[0]),
            "dim": element.num_sub_elements,
        }
    elif kind == "TensorElement":
        members = {
            "of": _describe_element(element.sub_elements[0]),
            "shape": element._shape,
            "symmetry": list(element.symmetry().items()),
        }
    elif kind in _ENRICHED_ELEMENTS:
        members = {"of": [_describe_element(each) for each in element._elements]}
    elif kind == "BrokenElement":
        members = {"of": _describe_element(element._element)}
    elif kind == "RestrictedElement":
        members = {
            "of": _describe_element(element.sub_element()),
            "domain": element.restriction_domain(),
        }
    elif kind == "WithMapping":
        members = {"of": _describe_element(element.wrapee), "mapping": element.mapping()}
    else:
        raise InputError(
            f"the element {element} is made of Python objects that a file cannot hold; "
            "name its quadrature scheme, or interpolate into another space"
        )
    return {"kind": kind, **members}


def _element_from(description: Description) -> Any:
    members = dict(description)
    kind = members.pop("kind")
    if kind == "FiniteElement":
        return elements.FiniteElement(cell=ufl.triangle, **members)
    if kind in _ENRICHED_ELEMENTS:
        return getattr(elements, kind)(*map(_element_from, members["of"]))
    inner = _element_from(members["of"])
    match kind:
        case "VectorElement":
            return elements.VectorElement(inner, dim=members["dim"])
        case "TensorElement":
            symmetry = {tuple(a): tuple(b) for a, b in members["symmetry"]}
            return elements.TensorElement(
                inner, shape=tuple(members["shape"]), symmetry=symmetry or None
            )
        case "BrokenElement":
            return elements.BrokenElement(inner)
        case "RestrictedElement":
            return elements.RestrictedElement(inner, members["domain"])
        case "WithMapping":
            return elements.WithMapping(inner, members["mapping"])
    raise InputError(
        f"the stored element is of the kind '{kind}', which this version of samoa-fd does not "
        "know; read the file with the version that wrote it"
    )
