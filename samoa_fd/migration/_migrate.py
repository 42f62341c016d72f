"""`migrate`, which moves fields to another grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import firedrake as fd
import ufl

from samoa_fd._errors import InputError
from samoa_fd.grid._rebuilding import mesh_of_terminal
from samoa_fd.grid._sierpinski import SierpinskiGrid, numbering_under
from samoa_fd.migration._carry import carried, require_movable
from samoa_fd.migration._fields import PREFIX, Migration, check_method
from samoa_fd.migration._galerkin import SolverOptions, Weight
from samoa_fd.migration._interpolant import Interpolant

Things = TypeVar("Things")


def migrate(
    f: Things,
    grid: SierpinskiGrid,
    method: str = "mass",
    *,
    weight: Any = None,
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str = PREFIX,
) -> Things:
    """Transfers Functions to another grid with the same roots. It is collective.

    The grids may be any number of levels apart, and partitioned differently. Every polynomial that
    the element holds is kept. For Lagrange, DG, Bernstein, Raviart-Thomas, BDM and Nédélec
    elements, refinement without a weight or boundary conditions changes no field at all. Where the
    new space does not hold the old one, as for bubbles, macro elements and Argyris, the method
    applies on refinement too. Quadrature data go by the polynomial that fits them in each cell, and
    traces edge by edge; both keep their values where cells do not change.

    Parameters
    ----------
    f : firedrake.Function, or a list, tuple or dict of them
        Fields on a grid's `mesh`. They may have any element that Firedrake has on triangles, in
        scalar, vector, tensor and mixed spaces.
    grid : SierpinskiGrid
        The new grid.
    method : {"mass", "stiffness", "bounded", "interpolate"}, default "mass"
        How the new field u is found, with v any test function of the new space:

        - "mass": the L² projection, (u, v) = (f, v). It keeps the integral if the space holds
          constants, but may overshoot at a steep front.
        - "stiffness": the energy projection, (grad u, grad v) = (grad f, grad v), or that in the
          norm of H(div) or H(curl). It keeps the mean on each connected part of the domain, and
          for DG on each cell. It is not for traces, quadrature data and elements of stress.
        - "bounded": for DG, CG1 and quadrature data, the L² projection on each cell, scaled towards
          its mean; for CG1 it is then averaged at each vertex. It keeps the integral and makes no
          new extremes.
        - "interpolate": the values at the new nodes, and at a jump the mean of both sides. It is
          the cheapest. For Raviart-Thomas, BDM and Nédélec elements it keeps each cell's divergence
          or curl. A node that depends on an infinite value becomes infinite.
    weight : UFL expression, float, pair of them, or None, default None
        A scalar such as porosity, finite and not negative, which weights the inner product. "mass"
        and "bounded" then keep the integral of weight times `f`. Give an expression on the old
        grid, whose Functions migrate by "mass"; one on the new grid, which then applies on both;
        or a tuple (old, new). For "bounded" and for quadrature data it must be constant on each
        cell. "interpolate" and traces take none. None means 1.
    bcs : firedrake.DirichletBC, a list or tuple of them, or None, default None
        Conditions on either grid, which are imposed on each field in their space. A component
        that they fix does not keep its integral. None imposes none.
    solver_parameters : dict or None, default None
        PETSc options that override those of a projection's solve. With None, "mass" uses conjugate
        gradients with Jacobi to a relative residual of 1e-13, or to 1e-14 of the field's greatest
        value, and "stiffness" uses MUMPS; discontinuous spaces are solved exactly, cell by cell.
        Elements such as Argyris, whose matrix is ill-conditioned, use MUMPS for both methods. A
        constant is added after the solve, so a loose tolerance does not change the integral.
    options_prefix : str, default "samoa_migrate_"
        The prefix of that solve's options on the command line.

    Returns
    -------
    firedrake.Function, or a list, tuple or dict of them
        New Functions on `grid.mesh`, with the old names and elements, arranged as `f` was.

    Raises
    ------
    InputError
        If the roots differ, the method does not suit the element or the weight, or a field that
        is projected is not finite.
    SimulationError
        If the solve does not converge.

    Examples
    --------
    >>> grid = grid.adapted(marks)
    >>> saturation = migrate(saturation, grid, "bounded", weight=porosity)
    """
    fields = list(
        f.values() if isinstance(f, Mapping) else f if isinstance(f, list | tuple) else [f]
    )
    for field in fields:
        if not isinstance(field, fd.Function):
            raise TypeError(
                f"only Firedrake Functions migrate, not a {type(field).__name__}; "
                "use carry for expressions, forms and solvers"
            )
    check_method(method)
    if weight is not None and method == "interpolate":
        raise InputError("interpolation takes no weight; use the method 'mass' or 'bounded'")
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be DirichletBCs, not a {type(bc).__name__}")
        if not any(_applies_to(bc, field) for field in fields):
            raise InputError(
                f"one of the bcs is for the element {bc.function_space().ufl_element()}, which "
                "none of the fields has; leave it out, or migrate its field in the same call"
            )

    migration = Migration(grid, SolverOptions(solver_parameters or {}, options_prefix))
    conditions = carried(migration, conditions, "interpolate")
    new = [
        _migrated(
            migration, field, method, weight, [c for c in conditions if _applies_to(c, field)]
        )
        for field in fields
    ]
    result: Any = new[0] if isinstance(f, fd.Function) else new
    if isinstance(f, Mapping):
        result = dict(zip(f, new, strict=True))
    return tuple(result) if isinstance(f, tuple) else result  # type: ignore[return-value]


def _migrated(
    migration: Migration, field: fd.Function, method: str, weight: Any, bcs: list[fd.DirichletBC]
) -> fd.Function:
    mesh = mesh_of_terminal(field)
    if isinstance(field, Interpolant) and mesh is not migration.mesh and weight is None and not bcs:
        return carried(migration, field, method)
    numbering_under(field, f"the Function {field.name()}")
    require_movable(mesh, migration.mesh)
    return migration.field(field, method, _weight_for(migration, weight, field), bcs)


def _weight_for(migration: Migration, weight: Any, field: fd.Function) -> Weight | None:
    if weight is None:
        return None
    pair = [fd.as_ufl(each) for each in (weight if isinstance(weight, tuple) else [weight])]
    if len(pair) > 2 or any(each.ufl_shape for each in pair):
        raise InputError(
            "the weight must be a scalar, or a pair (old, new) of scalars, but has the "
            f"shape(s) {', '.join(str(each.ufl_shape) for each in pair)}"
        )
    meshes = [set(ufl.domain.extract_domains(each)) for each in pair]
    old, new = {mesh_of_terminal(field)}, {migration.mesh}
    if len(pair) == 2 and meshes[0] <= old and meshes[1] <= new:
        return Weight(*pair)
    if len(pair) == 1 and meshes[0] <= old:
        return Weight(pair[0], carried(migration, pair[0], "mass"))
    if len(pair) == 1 and meshes[0] <= new:
        return Weight(new=pair[0], test=pair[0])
    raise InputError(
        "the weight is on the wrong mesh; give an expression on the field's grid, one on the "
        "new grid, or a pair (old, new) with one on each"
    )


def _applies_to(bc: fd.DirichletBC, field: fd.Function) -> bool:
    """Whether the condition is for the field's element, or for a subspace of it."""
    space = bc.function_space()
    while space.ufl_element() != field.ufl_element():
        if (space := space.parent) is None:
            return False
    return True
