"""The common refinement of grids, and forms whose parts live on different grids."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd._errors import InputError
from samoa_fd.forest._overlap import Overlap
from samoa_fd.grid._elements import component_of, is_mixed, is_polynomial
from samoa_fd.grid._mesh_state import require_follows, require_label_follows
from samoa_fd.grid._rebuilding import mesh_of_terminal, terminals_in
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, grid_of_mesh, with_forest
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import basis_of, has_basis
from samoa_fd.migration._carry import carried
from samoa_fd.migration._fields import Migration
from samoa_fd.migration._interpolant import Interpolant
from samoa_fd.migration._transfer import Transfer, broken_space, by_component
from samoa_fd.migration.nonnested._reference import reference_of

_GRID_INDEPENDENT = (ufl.SpatialCoordinate, ufl.FacetNormal)
_CELL_SIZES = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.MaxCellEdgeLength,
    ufl.MinCellEdgeLength,
)


def overlay(a: SierpinskiGrid, b: SierpinskiGrid) -> SierpinskiGrid:
    """The coarsest common refinement of two grids. It is collective.

    Fields of both grids migrate to it without any change.

    Parameters
    ----------
    a, b : SierpinskiGrid
        Grids with the same roots, on the same communicator.

    Returns
    -------
    SierpinskiGrid
        A conforming grid. It is `a` or `b` itself if that one refines the other.

    Raises
    ------
    InputError
        If the roots or the communicators differ.
    """
    common = _common_refinement(a, b)
    for grid in (a, b):
        if (mesh := vars(grid).get("mesh")) is not None:
            require_follows(mesh, mesh)
    return common if common in (a, b) else with_forest(common, forest_of(common).balanced())


def _common_refinement(a: SierpinskiGrid, b: SierpinskiGrid) -> SierpinskiGrid:
    """The overlay before balancing. It is `a` or `b` where possible, so that a mesh is reused."""
    overlap = Overlap(forest_of(a), forest_of(b))
    return a if overlap.coarsens and not overlap.refines else with_forest(b, overlap.forest())


def assemble_on_overlay(form: ufl.Form) -> Any:
    """Assembles a form whose Functions live on several grids with the same roots.

    The integrals run over the cells and facets of the grids' common refinement, on which every
    field is exact. So `dS` covers the facets of all the grids. A cell size such as
    `CellDiameter(mesh)` stays that of the mesh which it names. It is collective.

    Parameters
    ----------
    form : ufl.Form
        A form with at most one test function, and no trial function. Name a mesh in each measure,
        as in `dx(grid.mesh)`.

    Returns
    -------
    float or firedrake.Cofunction
        A number, or with a test function a Cofunction on that function's grid.

    Raises
    ------
    InputError
        If the form has a trial function, a part that is on no grid's mesh, or a geometric quantity
        other than `SpatialCoordinate`, `FacetNormal` and the sizes of a cell. Also for a macro,
        trace or quadrature element on a grid that is not the common refinement itself.

    Examples
    --------
    The L² distance between two solutions on different grids:

    >>> distance = assemble_on_overlay((u_old - u_new) ** 2 * dx(new_grid.mesh)) ** 0.5
    """
    if not isinstance(form, ufl.Form):
        raise TypeError(f"expected a UFL form, not {type(form).__name__}")
    terminals = list(dict.fromkeys(terminals_in(form)))
    arguments = [each for each in terminals if isinstance(each, ufl.Argument)]
    if len(arguments) > 1:
        raise InputError(
            f"the form has {len(arguments)} arguments, but may have one test function and no trial "
            "function; assemble a matrix on one grid, with Firedrake's assemble"
        )
    located = (fd.Function, ufl.classes.GeometricQuantity)
    meshes = [mesh_of_terminal(each) for each in arguments]
    meshes += [integral.ufl_domain() for integral in form.integrals()]
    meshes += [mesh_of_terminal(each) for each in terminals if isinstance(each, located)]
    if not meshes:
        return 0.0
    # Ranks must take the grids in one order, which a set would not give.
    target, *others = map(grid_of_mesh, dict.fromkeys(meshes))
    common = target
    for other in others:
        common = _common_refinement(other, common)

    migration, successors = Migration(common), {}
    for quantity in terminals:
        if isinstance(quantity, _CELL_SIZES):
            size = fd.Function(fd.FunctionSpace(mesh_of_terminal(quantity), "DG", 0))
            successors[quantity] = migration.field(size.interpolate(quantity), "interpolate")
        elif isinstance(quantity, located[1]) and not isinstance(quantity, _GRID_INDEPENDENT):
            raise InputError(
                f"{type(quantity).__name__} would change its meaning on the common refinement; "
                "use CellDiameter or CellVolume"
            )
    for function in terminals:
        if isinstance(function, fd.Function) and (space := _nested_space(function, common)):
            successors[function] = migration.field(_embedded(function, space), "interpolate")
        elif isinstance(function, Interpolant) and mesh_of_terminal(function) is not common.mesh:
            successors[function] = migration.field(function, "interpolate")  # not its formula
    for integral in form.integrals():
        kind = "cell" if integral.integral_type() == "cell" else "facet"
        require_label_follows(
            integral.ufl_domain(), common.mesh, kind, integral.subdomain_id(), strict=True
        )
    if arguments and (space := _nested_space(arguments[0], common)):
        moments = assemble_on_overlay(ufl.replace(form, {arguments[0]: fd.TestFunction(space)}))
        return _moments_in(arguments[0].function_space(), moments)
    result = fd.assemble(carried(migration, form, "interpolate", successors))
    if not arguments or common is target:
        return result
    restricted = fd.Cofunction(arguments[0].function_space().dual())
    transfer = Transfer(common.mesh, target.mesh)
    for fine, coarse in zip(result.subfunctions, restricted.subfunctions, strict=True):
        _restrict(transfer, fine, coarse)
    return restricted


def _nested_space(terminal: Any, common: SierpinskiGrid) -> Any:
    """A space that holds that of a Function or test function, and lies in its own refinements.

    It is None if the terminal's own space will do.
    """
    mesh, space = mesh_of_terminal(terminal), terminal.function_space()
    elements = [part.ufl_element() for part in space]
    is_nested = [each.family() == "Real" or has_basis(each) for each in elements]
    if all(is_nested) or mesh is common.mesh:
        return None
    is_function = isinstance(terminal, fd.Function)
    if is_function and not Overlap(forest_of(grid_of_mesh(mesh)), forest_of(common)).refines:
        return None
    parts = []
    for part, element, nested in zip(space, elements, is_nested, strict=True):
        if nested:
            parts.append(part.collapse())
        elif is_polynomial(element):
            degree = reference_of(component_of(element)).degree
            parts.append(broken_space(mesh, degree, part.value_shape))
        else:
            raise InputError(
                f"{terminal.name() if is_function else 'the test function'} has the element "
                f"{element}, which is not one polynomial on each cell, and so has no exact form "
                "on the common refinement; migrate all fields to one grid, and assemble there"
            )
    return fd.MixedFunctionSpace(parts) if is_mixed(space) else parts[0]


def _embedded(function: fd.Function, space: Any) -> fd.Function:
    embedded = fd.Function(space, name=function.name())
    for old, new in zip(function.subfunctions, embedded.subfunctions, strict=True):
        (new.assign if old.ufl_element() == new.ufl_element() else new.interpolate)(old)
    return embedded


def _moments_in(space: Any, moments: fd.Cofunction) -> fd.Cofunction:
    """The transpose of `_embedded`."""
    result = fd.Cofunction(space.dual())
    for part, old, new in zip(space, moments.subfunctions, result.subfunctions, strict=True):
        if old.ufl_element() != new.ufl_element():
            old = fd.assemble(fd.interpolate(fd.TestFunction(part.collapse()), old))
        new.dat.data_wo[...] = old.dat.data_ro
    return result


def _restrict(transfer: Transfer, fine: fd.Cofunction, coarse: fd.Cofunction) -> None:
    """Restricts a Cofunction by the transpose of prolongation.

    The transfer goes cell by cell, so a node's value is first split evenly among its cells.
    """
    if fine.ufl_element().family() == "Real":
        transfer.copy(fine, coarse)
        return
    basis, moments = basis_of(fine.ufl_element()), transfer.old.coefficients(fine)
    cells_around = fd.Cofunction(fine.function_space())
    transfer.old.set_sums(cells_around, np.ones_like(moments))
    shares = by_component(moments / transfer.old.coefficients(cells_around))
    sums = _cellwise.restricted_moments(transfer.overlap, basis, shares)
    transfer.new.set_sums(coarse, sums.reshape(len(sums), *moments.shape[1:]))
