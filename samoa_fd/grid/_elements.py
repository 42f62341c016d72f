"""Function spaces apart from their mesh: for another mesh, and as data for a file."""

from __future__ import annotations

from typing import Any

import finat.ufl as elements
import firedrake as fd
import numpy as np
import ufl

from samoa_fd._errors import InputError

Description = dict[str, Any]

_SUMS = ("EnrichedElement", "NodalEnrichedElement")


def describe_space(space: Any) -> Description:
    """A space that is not mixed. `space_from` makes it again."""
    return {
        "element": _describe(space.ufl_element()),
        "name": space.name,
        "boundary_set": sorted(space.boundary_set or (), key=str),
    }


def space_from(description: Description, mesh: fd.MeshGeometry) -> Any:
    space = fd.FunctionSpace(mesh, _element(description["element"]), name=description["name"])
    if boundary_set := description["boundary_set"]:
        return fd.RestrictedFunctionSpace(space, boundary_set, name=description["name"])
    return space


def space_on(space: Any, mesh: fd.MeshGeometry) -> Any:
    """The same space, or the same part of the same space, on another mesh."""
    if space.parent is not None:
        place = space.index if space.component is None else space.component
        return space_on(space.parent, mesh).sub(place)
    parts = [fd.FunctionSpace(mesh, part.ufl_element(), name=part.name) for part in space]
    for index, old in enumerate(space):
        if old.boundary_set:
            parts[index] = fd.RestrictedFunctionSpace(parts[index], old.boundary_set, name=old.name)
    return fd.MixedFunctionSpace(parts, name=space.name) if is_mixed(space) else parts[0]


def is_mixed(space: Any) -> bool:
    return type(space.ufl_element()) is elements.MixedElement


def basis_table(space: Any) -> np.ndarray | None:
    """Values (nodes, points and components) of the reference basis, if it has values anywhere.

    They say what a cell's coefficients mean, whichever nodes a version of Firedrake prefers.
    """
    element = space.finat_element
    element = getattr(element, "base_element", element)
    if space.ufl_element().family() in ("Real", "Quadrature", "Boundary Quadrature", "HDiv Trace"):
        return None
    count = 3 * element.space_dimension() + 8
    # An additive recurrence on the plastic number, folded into the reference triangle.
    points = np.arange(1, count + 1)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1
    points = np.where(points.sum(axis=1, keepdims=True) > 1, 1 - points, points)
    try:
        table = element.fiat_equivalent.tabulate(0, points)[0, 0]
    except (NotImplementedError, AttributeError):
        return None
    return table.reshape(len(table), -1) if isinstance(table, np.ndarray) else None


def _describe(element: Any) -> Description:
    kind = type(element).__name__
    if kind == "FiniteElement" and isinstance(element.quadrature_scheme(), str | None):
        members = {
            "family": element.family(),
            "degree": int(element.degree()),
            "variant": element.variant(),
            "quad_scheme": element.quadrature_scheme(),
        }
    elif kind == "VectorElement":
        members = {"of": _describe(element.sub_elements[0]), "dim": element.num_sub_elements}
    elif kind == "TensorElement":
        members = {
            "of": _describe(element.sub_elements[0]),
            "shape": element._shape,
            "symmetry": list(element.symmetry().items()),
        }
    elif kind in _SUMS:
        members = {"of": [_describe(each) for each in element._elements]}
    elif kind == "BrokenElement":
        members = {"of": _describe(element._element)}
    elif kind == "RestrictedElement":
        members = {"of": _describe(element.sub_element()), "domain": element.restriction_domain()}
    elif kind == "WithMapping":
        members = {"of": _describe(element.wrapee), "mapping": element.mapping()}
    else:
        raise InputError(
            f"the element {element} is made of Python objects that a file cannot hold; "
            "name its quadrature scheme, or interpolate into another space"
        )
    return {"kind": kind, **members}


def _element(description: Description) -> Any:
    members = dict(description)
    kind = members.pop("kind")
    if kind == "FiniteElement":
        return elements.FiniteElement(cell=ufl.triangle, **members)
    if kind in _SUMS:
        return getattr(elements, kind)(*map(_element, members["of"]))
    inner = _element(members["of"])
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
    raise InputError(f"there is no kind of element '{kind}'")
