"""`migrate` for each kind of element, against polynomials and Firedrake's own evaluation."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from finat.element_factory import supported_elements
from finat.ufl.elementlist import ufl_elements
from firedrake.petsc import PETSc
from helpers import (
    distance,
    integrals_of,
    jittered_square,
    long,
    marks_on,
    noise,
    square,
    unrelated_grids,
)

import samoa_fd as sfd
from samoa_fd.migration._fields import Migration
from samoa_fd.toolkit import forest_of, numbering_of

any_ranks = pytest.mark.parallel([1, 2])


def element(family, degree, variant=None):
    """For quadrature data, the variant names the scheme."""
    if family in ("Quadrature", "BQ"):
        return fd.FiniteElement(family, fd.triangle, degree, quad_scheme=variant or "default")
    return fd.FiniteElement(family, fd.triangle, degree, variant=variant)


MINI = element("CG", 1) + element("B", 3)
# Each element that has values inside a cell, and the degree of the polynomials that it holds.
ELEMENTS = {
    f"{family}{degree}{''.join(variant)}": (element(family, degree, *variant), held)
    for family, degree, held, *variant in [
        *[("CG", 1, 1), ("DG", 1, 1), ("RT", 1, 0), ("DRT", 1, 0), ("BDM", 1, 1)],
        *[("N1curl", 1, 0), ("N2curl", 1, 1), ("BDFM", 2, 1), ("DG L2", 1, 1), ("TDG", 2, 2)],
        *[("Bernstein", 1, 1), ("Bernstein", 3, 3), ("KMV", 1, 1), ("KMV", 3, 3)],
        *[("CR", 1, 1), ("CR", 3, 3), ("HER", 3, 3), ("MOR", 2, 2), ("ARG", 5, 5), ("BELL", 5, 4)],
        *[("WXnc", 4, 3), ("WXncr", 7, 3), ("BZ-C2", 9, 9), ("ALF-C2", 5, 5)],
        *[("HCT", 3, 3), ("HCT-red", 3, 2), ("PS6", 2, 2), ("PS12", 2, 2)],
        *[("CG", 2, 2, "alfeld"), ("CG", 1, 1, "iso"), ("CG", 1, 1, "powell-sabin")],
        *[("DG", 1, 1, "alfeld"), ("RT", 1, 0, "alfeld"), ("Regge", 1, 1), ("HHJ", 1, 1)],
        *[("GLS", 2, 1), ("GLS2", 1, 1), ("AWc", 3, 2), ("AWnc", 2, 1), ("HZ", 3, 3), ("JM", 1, 1)],
        *[("MTW", 1, 1), ("BR", 1, 1), ("GN", 1, 1), ("GN2", 1, 1), ("GNH1div", 2, 1)],
        *[("AS", 2, 2), ("AQ", 2, 1), ("AQ-red", 2, 1), ("CH", 1, 1)],
    ]
} | {
    "MINI": (MINI, 1),
    "CG1+FB2": (element("CG", 1) + element("FB", 2), 2),
    "CG1+DG0": (element("CG", 1) + element("DG", 0), 1),
    "nodal MINI": (fd.NodalEnrichedElement(element("CG", 1), element("B", 3)), 1),
    "facets of CG3": (element("CG", 3)["facet"], None),
    "vertices of HCT3": (element("HCT", 3)["vertex"], None),
    "broken CR1": (fd.BrokenElement(element("CR", 1)), 1),
    "vector MINI": (fd.VectorElement(MINI), 1),
    "symmetric KMV2": (fd.TensorElement(element("KMV", 2), symmetry=True), 2),
    **{name: (element(name[:-1], int(name[-1])), None) for name in ("B3", "FB2", "BRB2", "GNB2")},
}


def cases(names, short):
    return [*short, *long(*(each for each in names if each not in short))]


@pytest.fixture(scope="module")
def grids():
    return unrelated_grids(jittered_square(3), np.random.default_rng(1))


def space(grid, name):
    return fd.FunctionSpace(grid.mesh, ELEMENTS[name][0])


def polynomial(space, degree):
    """One with all terms up to the degree, in each component that the space has."""
    x, y = fd.SpatialCoordinate(space.mesh())
    a, b, c, d = ((1 + 0.3 * k + (0.7 - k) * x + 0.4 * y) ** degree for k in range(4))
    if space.value_shape != (2, 2):
        return fd.as_vector([a, b]) if space.value_shape else a
    is_traceless = "Schoberl" in space.ufl_element().family()
    return fd.as_matrix([[a, b], [c, -a]] if is_traceless else [[a, b], [b, d]])


def projected(value, space):
    u, v, result = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}  # it may be singular
    if "+" not in str(space.ufl_element()):
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    equation = fd.inner(u, v) * fd.dx == fd.inner(value, v) * fd.dx
    fd.solve(equation, result, solver_parameters=options)
    return result


def error(f, degree):
    """The distance from `polynomial` as Firedrake evaluates the field, over its size."""
    exact, mesh = polynomial(f.function_space(), degree), f.function_space().mesh()
    samples = fd.FunctionSpace(mesh, "DG", 3)
    if f.ufl_shape:
        samples = fd.TensorFunctionSpace(mesh, "DG", 3, shape=f.ufl_shape)
    return distance(*(fd.Function(samples).interpolate(each) for each in (f, exact)))


def test_every_family_that_firedrake_has_on_triangles_is_tested():
    tested = {each.family() for each, _ in ELEMENTS.values()} | {"HDiv Trace", "Real"}
    assert {name for name in supported_elements if "triangle" in ufl_elements[name][6]} <= tested


@any_ranks
@pytest.mark.parametrize(
    "name", cases([name for name, each in ELEMENTS.items() if each[1] is not None], ["MOR2"])
)
def test_a_polynomial_is_kept_by_refining_by_coarsening_back_and_between_any_grids(
    name, grids, figure
):
    (a, b), degree = grids, ELEMENTS[name][1]
    f, errors = projected(polynomial(space(a, name), degree), space(a, name)), []
    for method in ("mass", "interpolate"):
        fine = sfd.migrate(f, sfd.overlay(a, b).refined(1), method)
        results = fine, sfd.migrate(fine, a, method), sfd.migrate(f, b, method)
        errors += [error(each, degree) for each in results]
    figure(error=max(errors))
    # Nodes with fourth derivatives magnify the rounding errors of fine cells.
    assert max(errors) < (1e-7 if "C2" in name else 1e-10)


@any_ranks
@pytest.mark.parametrize(
    "name", cases(["CR1", "vector MINI", "CG1+DG0", "CG2alfeld", "HCT3", "BR1", "JM1"], ["CR1"])
)
def test_mass_keeps_the_integral_whatever_the_solvers_tolerance(name, grids):
    f = noise(space(grids[0], name))
    loose = {"ksp_rtol": 0.3, "pc_type": "jacobi"}
    for grid, options in ((grids[1], None), (grids[1], loose), (grids[0].refined(1), None)):
        new = sfd.migrate(f, grid, solver_parameters=options)
        assert integrals_of(new) == pytest.approx(integrals_of(f), rel=1e-11)


@any_ranks
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *[(name, "mass") for name in ("vector MINI", "CG1+DG0", "B3", "facets of CG3", "HHJ1")],
        *[("MOR2", "mass"), ("CR1", "stiffness"), ("BDFM2", "stiffness"), ("BR1", "stiffness")],
    ],
)
def test_the_error_is_orthogonal_to_the_new_space(name, method, grids):
    f, new = noise(space(grids[0], name)), grids[1].mesh
    weight = 1 + fd.SpatialCoordinate(new)[0] ** 2
    g = sfd.migrate(f, grids[1], method, weight=weight)
    v = fd.TestFunction(g.function_space())

    def form(u):
        if method == "mass":
            return weight * fd.inner(u, v) * fd.dx(new)
        d = fd.div if name == "BDFM2" else fd.grad
        return (weight * fd.inner(d(u), d(v)) + (d is fd.div) * fd.inner(u, v) / 2) * fd.dx(new)

    assert distance(fd.assemble(form(g)), sfd.assemble_on_overlay(form(f))) < 1e-10


@pytest.mark.long
def test_the_projection_is_exact_between_splits_that_do_not_nest(rng):
    """Four bisections resolve the iso split, so CG1 holds the fields there."""

    def resolved(f, grid):
        return fd.Function(space(grid.refined(4), "CG1")).interpolate(f)

    a, b = unrelated_grids(jittered_square(2), rng)
    f, v = noise(space(a, "CG1iso")), resolved(noise(space(b, "CG1iso"), 1), b)
    old, new = (
        sfd.assemble_on_overlay(each * v * fd.dx(b.mesh))
        for each in (resolved(f, a), resolved(sfd.migrate(f, b), b))
    )
    assert new == pytest.approx(old, rel=1e-12)


@any_ranks
@pytest.mark.long
@pytest.mark.parametrize("name", ["Regge1", "CG1+DG0", "DG L21", "Bernstein3"])
@pytest.mark.parametrize("method", ["mass", "interpolate"])
def test_refining_changes_no_field_of_nested_spaces(name, method, grids):
    a = grids[0]
    f = noise(space(a, name))
    change = sfd.migrate(f, a.refined(2), method) - f
    assert (
        sfd.assemble_on_overlay(fd.inner(change, change) * fd.dx(a.mesh)) < 1e-24 * fd.norm(f) ** 2
    )


@any_ranks
@pytest.mark.parametrize("name", cases(["HER3", "vertices of HCT3", "BR1"], []))
def test_equal_cells_keep_the_field_though_the_basis_has_other_factors(name):
    a, b = square().refined(3), square().refined(3)
    b.mesh.cell_sizes.assign(2)
    f = noise(space(a, name))
    assert fd.norm(sfd.migrate(f, b)) == pytest.approx(fd.norm(f), rel=1e-12)


@any_ranks
@pytest.mark.parametrize("name", cases(["MINI", "KMV3", "CG2alfeld", "BDFM2", "BR1"], ["MINI"]))
def test_interpolated_boundary_values_do_not_depend_on_those_inside(name, grids):
    f = noise(space(grids[0], name))
    fd.DirichletBC(f.function_space(), 0, 1).apply(f)
    new = sfd.migrate(f, grids[1], "interpolate")
    on_side = new.dat.data_ro_with_halos[fd.DirichletBC(new.function_space(), 0, 1).nodes]
    assert np.abs(on_side).max(initial=0) < 1e-13


@any_ranks
@pytest.mark.long
@pytest.mark.parametrize("method", ["mass", "interpolate"])
def test_conditions_hold_in_a_mixed_space_and_free_components_keep_their_integral(method, grids):
    def conditions(grid):
        parts = fd.VectorElement(MINI), element("HDivT", 1), element("HCT-red", 3), element("R", 0)
        mixed = fd.FunctionSpace(grid.mesh, fd.MixedElement(parts))
        y = fd.SpatialCoordinate(grid.mesh)[1]
        values = {mixed.sub(0).sub(1): 3, mixed.sub(1): y, mixed.sub(2): 0}
        return mixed, [fd.DirichletBC(part, value, 1) for part, value in values.items()]

    (old, bcs), (new, new_bcs) = map(conditions, grids)
    f = noise(old)
    g = sfd.migrate(f, grids[1], method, bcs=bcs)
    imposed = fd.Function(new).assign(g)
    for bc in new_bcs:
        bc.apply(imposed)
    assert distance(imposed, g) < 1e-14 < distance(sfd.migrate(f, grids[1], method), g)
    if method == "mass":
        before, after = (integrals_of(each.subfunctions[0][0]) for each in (f, g))
        assert after == pytest.approx(before, rel=1e-13)


@any_ranks
@pytest.mark.parametrize("method", ["mass", "interpolate"])
@pytest.mark.parametrize(
    ("family", "degree", "variant", "held"),
    [
        *[("HDivT", 1, None, 1), ("Quadrature", 2, None, 1)],
        *long(("HDivT", 0, None, 0), ("HDivT", 2, None, 2), ("HDivT", 3, None, 3)),
        *long(("HDivT", 1, "iso", 1), ("BQ", 4, None, 2), ("Quadrature", 1, None, 0)),
        *long(("Quadrature", 6, None, 3), ("Quadrature", 3, "canonical", 1)),
        *long(("Quadrature", 2, "KMV", 2)),
    ],
)
def test_traces_and_quadrature_data_keep_polynomials(
    family, degree, variant, held, method, grids, figure
):
    def exact(grid):
        vectors = fd.VectorFunctionSpace(grid.mesh, element(family, degree, variant))
        return fd.Function(vectors).interpolate(polynomial(vectors, held))

    (a, b), finer = grids, sfd.overlay(*grids).refined(1)
    fine = sfd.migrate(exact(a), finer, method)
    results = {finer: fine, a: sfd.migrate(fine, a, method), b: sfd.migrate(exact(a), b, method)}
    figure(error=(worst := max(distance(f, exact(grid)) for grid, f in results.items())))
    assert worst < 1e-12


@any_ranks
@pytest.mark.parametrize("name", [("HDivT", 1), *long((("HDivT", 2, "integral"),), (("BQ", 3),))])
def test_a_trace_keeps_its_integral_on_the_boundary(name, grids):
    f = noise(fd.FunctionSpace(grids[0].mesh, element(*name)))
    ds = fd.ds(1, degree=3)
    assert fd.assemble(sfd.migrate(f, grids[1]) * ds) == pytest.approx(fd.assemble(f * ds), 1e-13)


@pytest.mark.parametrize("name", [(4,), (2, "integral"), (1, "iso")])
def test_any_trace_returns_from_a_finer_grid(name, grids):
    f = noise(fd.FunctionSpace(grids[0].mesh, element("HDivT", *name)))
    assert distance(sfd.migrate(sfd.migrate(f, grids[0].refined(3)), grids[0]), f) < 1e-12


@pytest.mark.parametrize("name", [("Quadrature", 5), ("HDivT", 2), ("CR", 1)])
def test_cells_that_do_not_change_keep_their_values(name):
    a = square().refined(4)
    b = a.adapted(marks_on(a, np.arange(a.num_cells) == 0))
    f = noise(fd.FunctionSpace(a.mesh, element(*name)))
    new = sfd.migrate(f, b, "interpolate" if name[0] == "CR" else "mass")
    old, new = (
        dict(zip(map(tuple, forest_of(g).centres()), numbering_of(g).coefficients(h), strict=True))
        for g, h in ((a, f), (b, new))
    )
    assert len(same := old.keys() & new.keys()) > 20
    assert all((old[cell] == new[cell]).all() for cell in same)


@any_ranks
@pytest.mark.parametrize("rule", [(5,), *long(((2, "KMV"),))])
def test_quadrature_data_keep_their_weighted_sum_and_by_bounded_their_range(rule, grids):
    (a, b), dx = grids, fd.dx(degree=rule[0], scheme=(*rule, "default")[1])
    f = noise(fd.FunctionSpace(a.mesh, element("Quadrature", *rule)))
    f.dat.data[...] = f.dat.data_ro > 1.5
    weight = noise(fd.FunctionSpace(a.mesh, "DG", 0))
    for method in ("mass", "bounded"):
        new = sfd.migrate(f, b, method, weight=weight)
        total = fd.assemble(sfd.migrate(weight, b) * new * dx)
        assert total == pytest.approx(fd.assemble(weight * f * dx), rel=1e-13)
        with sfd.migrate(f, b, method).dat.vec_ro as values:
            assert (values.min()[1] >= 0 and values.max()[1] <= 1) == (method == "bounded")


@pytest.mark.parametrize("name", long("Bernstein1", "KMV1"))
def test_bounded_treats_every_basis_of_cg1_alike(name, grids):
    f = noise(space(grids[0], "CG1"))
    new = sfd.migrate(fd.Function(space(grids[0], name)).interpolate(f), grids[1], "bounded")
    assert fd.errornorm(sfd.migrate(f, grids[1], "bounded"), new) < 1e-13


@pytest.mark.parallel([1, 3])
@pytest.mark.long
@pytest.mark.parametrize("name", [("CR", 1), ("CG", 1, "alfeld"), ("HDivT", 3), ("Quadrature", 2)])
def test_a_field_goes_30_levels_down_and_to_fewer_cells_than_ranks(name):
    grid = roots = square()
    for _ in range(30):
        grid = grid.adapted(marks_on(grid, np.arange(grid.num_cells) == 0))
    plain = fd.FunctionSpace(roots.mesh, element(*name))
    f = fd.Function(plain).interpolate(polynomial(plain, 1))
    assert distance(sfd.migrate(sfd.migrate(f, grid), roots), f) < 1e-10


@pytest.mark.long
def test_huge_derivatives_on_fine_cells_do_not_spoil_the_projection():
    grid = roots = square().refined(1)
    for _ in range(30):
        grid = grid.adapted(marks_on(grid, np.arange(grid.num_cells) == 0))
    f = noise(space(grid, "ARG5"))
    g = sfd.migrate(f, roots)
    v = fd.TestFunction(g.function_space())
    assert distance(*(sfd.assemble_on_overlay(u * v * fd.dx(roots.mesh)) for u in (f, g))) < 1e-9


@any_ranks
@pytest.mark.long
@pytest.mark.parametrize("name", [("MOR", 2), ("HDivT", 3)])
def test_a_field_that_varies_along_a_periodic_seam_is_kept(name, rng):
    def exact(grid):
        plain = fd.FunctionSpace(grid.mesh, element(*name))
        value = fd.SpatialCoordinate(grid.mesh)[1] ** name[1]
        return (
            projected(value, plain) if name[0] == "MOR" else fd.Function(plain).interpolate(value)
        )

    a, b = unrelated_grids(fd.PeriodicUnitSquareMesh(3, 3, direction="x"), rng)
    assert distance(sfd.migrate(exact(a), b), exact(b)) < 1e-10


@any_ranks
@pytest.mark.long
def test_the_overlay_is_exact_for_fields_and_test_functions_that_are_not_nested(grids):
    a, b = grids
    mixed = space(a, "vector MINI") * space(a, "CR1") * space(a, "DG1")
    f, v = noise(mixed), fd.TestFunction(mixed)
    one = fd.Function(space(b, "CG1")).assign(1)
    integrand = fd.inner(fd.grad(f), fd.grad(v)) + fd.inner(f, v)
    jumps = fd.jump(f[2]) * fd.jump(v[2]) * fd.dS(a.mesh)
    on_overlay = sfd.assemble_on_overlay(one * integrand * fd.dx(a.mesh) + jumps)
    assert distance(on_overlay, fd.assemble(integrand * fd.dx + jumps)) < 1e-11


@any_ranks
def test_what_does_not_suit_an_element_is_refused_by_name(grids):
    a, b = grids
    macro, trace, points, regge = (
        noise(fd.FunctionSpace(a.mesh, element(*each)))
        for each in (("CG", 1, "alfeld"), ("HDivT", 1), ("Quadrature", 2), ("Regge", 0))
    )
    linear, test = noise(space(a, "CG1")), fd.TestFunction(macro.function_space())
    faults = {
        "'bounded'.*alfeld": lambda: sfd.migrate(macro, b, "bounded"),
        "'stiffness'.*Regge": lambda: sfd.migrate(regge, b, "stiffness"),
        "'stiffness'.*Quadrature": lambda: sfd.migrate(points, b, "stiffness"),
        "HDivT.*no weight": lambda: sfd.migrate(trace, b, weight=2),
        "Quadrature.*constant on each cell": lambda: sfd.migrate(points, b, weight=(linear, 1)),
        "weight holds.*alfeld": lambda: sfd.migrate(linear, b, weight=(macro, 1)),
        "iso.*do not cover": lambda: sfd.migrate(
            noise(fd.FunctionSpace(a.mesh, element("DG", 1, "iso(3)"))), b
        ),
        "not negative": lambda: sfd.migrate(macro, b, weight=-1),
        "noise.*alfeld.*no exact form": lambda: sfd.assemble_on_overlay(macro * fd.dx(b.mesh)),
        "test function.*alfeld": lambda: sfd.assemble_on_overlay(test * fd.dx(b.mesh)),
    }
    for cause, fault in faults.items():
        with pytest.raises(sfd.InputError, match=cause):
            fault()


@any_ranks
def test_an_infinite_bound_stays_so_in_every_kind_of_element(grids):
    names = [("RT", 2), ("Bernstein", 2), ("B", 3), ("HDivT", 3), ("Quadrature", 4), ("MOR", 2)]
    f = [fd.Function(fd.FunctionSpace(grids[0].mesh, element(*name))) for name in names]
    for part in f:
        part.dat.data[...] = -np.inf
    for part in sfd.migrate(f, grids[1], "interpolate"):
        assert np.isneginf(part.dat.data_ro).all()


@any_ranks
@pytest.mark.parametrize("infinity", [np.inf, -np.inf, PETSc.NINFINITY])
@pytest.mark.parametrize(("family", "degree"), [("CG", 1), ("CG", 2), *long(("CG", 4), ("DG", 2))])
def test_interpolate_keeps_infinite_bounds_where_they_were(family, degree, infinity):
    def bound(grid):
        x, y = fd.SpatialCoordinate(grid.mesh)
        space = fd.FunctionSpace(grid.mesh, family, degree)
        f, east = (fd.Function(space).interpolate(each) for each in (1 + y, x))
        f.dat.data[east.dat.data_ro > 0.5 + 1e-9] = infinity
        return f

    roots = sfd.SierpinskiGrid.rectangle(2, 2, 1, 1)
    a, b = unrelated_grids(roots.mesh, np.random.default_rng(2))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        new = sfd.migrate(bound(a), b, "interpolate")
    assert new.dat.data_ro == pytest.approx(bound(b).dat.data_ro, rel=1e-12)


@any_ranks
@pytest.mark.parametrize("method", ["mass", "interpolate"])
def test_a_condition_with_its_own_nodes_fixes_only_those(method, grids):
    class OneNode(fd.DirichletBC):
        @property
        def nodes(self):
            return np.arange(fd.COMM_WORLD.rank == 0)

    f = noise(fd.FunctionSpace(grids[0].mesh, "CG", 1))
    bc = OneNode(fd.FunctionSpace(grids[1].mesh, "CG", 1), 7, "on_boundary")
    new = Migration(grids[1]).field(f, method, bcs=[bc])
    assert np.flatnonzero(new.dat.data_ro == 7).tolist() == bc.nodes.tolist()
