"""The common refinement of grids, and forms whose parts live on different grids."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from samoa_fd._errors import InputError
from samoa_fd.forest._overlap import Overlap
from samoa_fd.grid._rebuilding import mesh_under, terminals_in
from samoa_fd.grid._sierpinski import SierpinskiGrid, forest_of, grid_under, with_forest
from samoa_fd.migration import _cellwise
from samoa_fd.migration._basis import basis_of
from samoa_fd.migration._migrate import Migration
from samoa_fd.migration._transfer import Transfer, by_component

_EVERYWHERE = (ufl.SpatialCoordinate, ufl.FacetNormal)
_CELL_SIZES = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.MaxCellEdgeLength,
    ufl.MinCellEdgeLength,
)


def overlay(a: SierpinskiGrid, b: SierpinskiGrid) -> SierpinskiGrid:
    """The coarsest common refinement of two grids with the same roots."""
    common = _finer(a, b)
    return common if common in (a, b) else with_forest(common, forest_of(common).balanced())


def _finer(a: SierpinskiGrid, b: SierpinskiGrid) -> SierpinskiGrid:
    """One of the two if it will do, since that has its mesh already."""
    overlap = Overlap(forest_of(a), forest_of(b))
    return a if overlap.coarsens and not overlap.refines else with_forest(b, overlap.forest())


def assemble_on_overlay(form: ufl.Form) -> Any:
    """A number, or a Cofunction, from a form whose Functions live on several grids.

    The integrals run over the cells and facets of the common refinement, so no field is changed
    on the way. A cell size is that of the grid which it names.
    """
    if not isinstance(form, ufl.Form):
        raise TypeError(f"expected a UFL form, not {type(form).__name__}")
    terminals = list(dict.fromkeys(terminals_in(form)))
    arguments = [each for each in terminals if isinstance(each, ufl.Argument)]
    if len(arguments) > 1:
        raise InputError(
            "the form may have one test function and no trial function; assemble the matrix on "
            "the new grid as usual"
        )
    located = (fd.Function, ufl.classes.GeometricQuantity)
    meshes = [mesh_under(each) for each in arguments]
    meshes += [integral.ufl_domain() for integral in form.integrals()]
    meshes += [mesh_under(each) for each in terminals if isinstance(each, located)]
    if not meshes:
        return 0.0
    # Ranks must take the grids in one order, which a set would not give.
    home, *others = map(grid_under, dict.fromkeys(meshes))
    common = home
    for other in others:
        common = _finer(other, common)

    migration, sizes = Migration(common), {}
    for quantity in terminals:
        if isinstance(quantity, _CELL_SIZES):
            size = fd.Function(fd.FunctionSpace(mesh_under(quantity), "DG", 0))
            sizes[quantity] = migration.field(size.interpolate(quantity), "interpolate")
        elif isinstance(quantity, located[1]) and not isinstance(quantity, _EVERYWHERE):
            raise InputError(
                f"{type(quantity).__name__} would change its meaning on the common refinement; "
                "use CellDiameter or CellVolume"
            )
    result = fd.assemble(migration.carried(form, "interpolate", sizes))
    if not arguments or common is home:
        return result
    restricted = fd.Cofunction(arguments[0].function_space().dual())
    transfer = Transfer(common.mesh, home.mesh)
    for fine, coarse in zip(result.subfunctions, restricted.subfunctions, strict=True):
        _restrict(transfer, fine, coarse)
    return restricted


def _restrict(transfer: Transfer, fine: fd.Cofunction, coarse: fd.Cofunction) -> None:
    """The transpose of refining. A node's moment is first shared among the cells around it."""
    if fine.ufl_element().family() == "Real":
        transfer.copy(fine, coarse)
        return
    basis, moments = basis_of(fine.ufl_element()), transfer.old.coefficients(fine)
    cells_around = fd.Cofunction(fine.function_space())
    transfer.old.set_sums(cells_around, np.ones_like(moments))
    shares = by_component(moments / transfer.old.coefficients(cells_around))
    sums = _cellwise.moments_on_new(transfer.overlap, basis, shares)
    transfer.new.set_sums(coarse, sums.reshape(len(sums), *moments.shape[1:]))
