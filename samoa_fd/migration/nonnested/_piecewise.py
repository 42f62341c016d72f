"""A field of any element as a DG field, which has values at every point of a cell."""

from __future__ import annotations

from typing import Any

import firedrake as fd

from samoa_fd.grid._elements import component_of, is_polynomial, support_of
from samoa_fd.grid._plex import Numbering
from samoa_fd.migration._basis import basis_of
from samoa_fd.migration._pieces import modes
from samoa_fd.migration._transfer import by_component
from samoa_fd.migration.nonnested._quadrature import fit_of
from samoa_fd.migration.nonnested._reference import reference_of
from samoa_fd.migration.nonnested._traces import edges_of

_SPLITS = ("alfeld", "iso", "powell-sabin", "powell-sabin(12)", "equispaced,iso(3)")


def dg_element(element: Any) -> Any:
    """A scalar DG element that holds the components of `with_values_in_cells` of such a field.

    For a split that no DG element has, it is a DG element of the same degree on the whole cell.
    """
    component, support = component_of(element), support_of(element)
    if support == "points":
        return fd.FiniteElement("DG", fd.triangle, fit_of(component)[0].degree)
    if support == "edges":
        return fd.FiniteElement("DG", fd.triangle, edges_of(component).degree)
    degree = element.embedded_superdegree
    if not is_polynomial(element):
        for variant in _SPLITS:
            candidate = fd.FiniteElement("DG", fd.triangle, degree, variant=variant)
            if _subcells(candidate) == _subcells(component):
                return candidate
    return fd.FiniteElement("DG", fd.triangle, degree)


def with_values_in_cells(function: fd.Function, numbering: Numbering) -> fd.Function:
    """The Function itself, or for traces and quadrature data the polynomials that fit them."""
    element = function.ufl_element()
    if (support := support_of(element)) == "cells":
        return function
    component, scalar = component_of(element), dg_element(element)
    if support == "points":
        fit = fit_of(component)[2]
    else:
        edges, (points, to_nodes) = edges_of(component), basis_of(scalar).nodes
        fit = to_nodes @ modes(edges.degree, points) @ edges.fit
    if function.ufl_shape:
        symmetry = element.symmetry() if len(function.ufl_shape) > 1 else None
        scalar = fd.TensorElement(scalar, shape=function.ufl_shape, symmetry=symmetry or None)
    result = fd.Function(fd.FunctionSpace(function.function_space().mesh(), scalar))
    values = fit @ by_component(numbering.coefficients(function))
    shape = (*values.shape[:2], *result.dat.data_ro.shape[1:])
    numbering.set_coefficients(result, values.reshape(shape))
    return result


def _subcells(element: Any) -> set[frozenset[tuple[float, float]]]:
    split = reference_of(element).split
    return {frozenset((round(x, 12), round(y, 12)) for x, y in each) for each in split}
