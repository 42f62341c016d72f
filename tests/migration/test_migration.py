"""`migrate`, against Firedrake's supermesh projection, exact fields and invariants."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    distance,
    gathered,
    integrals_of,
    jittered_square,
    long,
    marks_on,
    mesh_from,
    noise,
    randomly_adapted,
    square,
    unrelated_grids,
)

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of, numbering_of

any_ranks = pytest.mark.parallel([1, 2, 3])


def space(mesh, name):
    """Such as CG2, vector DG1, or RT1*DG0."""
    if "*" in name:
        return fd.MixedFunctionSpace([space(mesh, part) for part in name.split("*")])
    *kind, element = name.split()
    family, degree = element[:-1], int(element[-1])
    match kind:
        case ["vector"]:
            return fd.VectorFunctionSpace(mesh, family, degree)
        case ["tensor" | "symmetric"]:
            return fd.TensorFunctionSpace(
                mesh, family, degree, symmetry="symmetric" in kind or None
            )
        case ["broken"]:
            return fd.FunctionSpace(
                mesh, fd.BrokenElement(fd.FiniteElement(family, fd.triangle, degree))
            )
        case ["restricted"]:
            return fd.RestrictedFunctionSpace(space(mesh, element), [1])
    return fd.FunctionSpace(mesh, family, degree, variant=kind[0] if kind else None)


SPACES = [
    *("DG0", "DG1", "CG1", "restricted CG1", "vector CG2*DG0*R0", "RT1"),
    *long(
        "N1curl2", "DG4", "CG2", "CG5", "integral CG3", "integral DG2", "vector CG2", "tensor DG1"
    ),
    *long("symmetric CG1", "RT3", "point RT2", "BDM1", "BDM2", "N1curl1", "N2curl2", "broken RT2"),
]


@pytest.fixture(scope="module")
def grids():
    return unrelated_grids(jittered_square(4), np.random.default_rng(1))


def extremes(function):
    """Of a scalar field, on a lattice in each cell."""
    lattice = fd.FunctionSpace(function.function_space().mesh(), "DG", 6, variant="equispaced")
    with fd.Function(lattice).interpolate(function).dat.vec_ro as values:
        return values.min()[1], values.max()[1]


@any_ranks
@pytest.mark.parametrize("name", SPACES)
def test_mass_keeps_the_integral_and_refining_then_coarsening_returns_the_field(name, grids):
    a, b = grids
    f = noise(space(a.mesh, name))
    g = sfd.migrate(f, b)
    assert (g.name(), g.ufl_element()) == (f.name(), f.ufl_element())
    assert g.function_space().mesh().unique() is b.mesh
    assert np.abs(integrals_of(g) - integrals_of(f)).max() < 1e-13 * fd.norm(f)
    fine = sfd.migrate(f, sfd.overlay(a, b))
    assert fd.norm(fine) == pytest.approx(fd.norm(f), rel=1e-12)
    for method in ("mass", "interpolate"):
        assert distance(sfd.migrate(fine, a, method), f) < 1e-10


@pytest.mark.parametrize(
    "name", ["DG3", "CG4", "symmetric CG1", "RT2", "BDM2", "N1curl2", "N2curl1"]
)
@pytest.mark.long
def test_refining_keeps_the_value_at_every_point(name, grids, rng):
    f, points = noise(space(grids[0].mesh, name)), rng.random((200, 2))
    fine = sfd.migrate(f, sfd.overlay(*grids).refined(1))
    old, new = (fd.PointEvaluator(g.function_space().mesh(), points).evaluate(g) for g in (f, fine))
    assert np.abs(new - old).max() < 1e-12 * np.abs(old).max()


@pytest.mark.parametrize("name", ["DG1", "CG1", *long("DG0", "DG2", "CG2")])
def test_mass_is_the_supermesh_projection(name, grids, figure):
    f = noise(space(grids[0].mesh, name))
    exactly = {"ksp_type": "preonly", "pc_type": "lu"}
    theirs = fd.project(f, space(grids[1].mesh, name), solver_parameters=exactly)
    figure(distance=(gap := distance(sfd.migrate(f, grids[1]), theirs)))
    assert gap < 1e-11


@any_ranks
@pytest.mark.parametrize("name", ["CG2", *long("DG2", "RT2", "N1curl2", "broken RT2")])
@pytest.mark.parametrize("method", ["mass", "stiffness"])
def test_the_error_is_orthogonal_to_the_new_space(name, method, grids):
    f, new = noise(space(grids[0].mesh, name)), grids[1].mesh
    weight = 1 + fd.SpatialCoordinate(new)[0] ** 2
    g = sfd.migrate(f, grids[1], method, weight=weight)
    v = fd.TestFunction(g.function_space())

    def moments(u):
        product = weight * fd.inner(u, v)
        if method == "stiffness":
            d = fd.div if "RT" in name else fd.curl if "curl" in name else fd.grad
            product = weight * fd.inner(d(u), d(v)) + (d is not fd.grad) * fd.inner(u, v) / 2
        return sfd.assemble_on_overlay(product * fd.dx(new))

    assert distance(moments(g), moments(f)) < 1e-10
    if method == "stiffness":
        assert np.abs(integrals_of(g) - integrals_of(f)).max() < 1e-13 * fd.norm(f)


@any_ranks
@pytest.mark.parametrize("name", ["DG0", "DG1", "CG1"])
@pytest.mark.parametrize("method", ["mass", "bounded"])
def test_the_integral_stays_between_unrelated_grids_of_a_gmsh_mesh(name, method, data, rng, figure):
    a, b = unrelated_grids(fd.Mesh(str(data / "gmsh_meshes/annulus.msh")), rng)
    f = noise(space(a.mesh, name))
    figure(change=(change := abs(integrals_of(sfd.migrate(f, b, method)) / integrals_of(f) - 1)))
    assert change < 1e-13


@any_ranks
@pytest.mark.parametrize("name", ["vector CG2", "RT1"])
def test_the_integral_does_not_depend_on_the_solvers_tolerance(name, grids):
    f = noise(space(grids[0].mesh, name))
    inexact = sfd.migrate(f, grids[1], solver_parameters={"ksp_rtol": 0.3})
    assert distance(inexact, sfd.migrate(f, grids[1])) > 1e-4
    assert np.abs(integrals_of(inexact) - integrals_of(f)).max() < 1e-13 * fd.norm(f)
    with pytest.raises(sfd.SimulationError, match="DIVERGED_MAX_IT"):
        sfd.migrate(f, grids[1], solver_parameters={"ksp_max_it": 1})


@any_ranks
@pytest.mark.parametrize("name", ["DG0", "DG1", "DG3", "CG1", "integral DG1"])
def test_bounded_makes_no_new_extremes_where_mass_does(name, grids):
    x, y = fd.SpatialCoordinate(grids[0].mesh)
    step = fd.conditional(x + 0.3 * y > 0.6, 1, 0)
    steps = fd.Function(space(grids[0].mesh, "CG1" if name == "CG1" else "DG0")).interpolate(step)
    f = fd.Function(space(grids[0].mesh, name)).interpolate(steps)
    g = sfd.migrate(f, grids[1], "bounded")
    assert extremes(g) == pytest.approx((0, 1), abs=1e-13)
    assert integrals_of(g) == pytest.approx(integrals_of(f), rel=1e-13)
    assert name == "DG0" or extremes(sfd.migrate(f, grids[1]))[1] > 1.01


@pytest.mark.parametrize("name", ["DG1", *long("vector CG1")])
@pytest.mark.parametrize("method", ["mass", "stiffness", "bounded", "interpolate"])
def test_a_linear_field_is_unchanged(name, method, grids):
    def linear(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        value = fd.as_vector([x - 2 * y, 3 + y]) if "vector" in name else x - 2 * y
        return fd.Function(space(mesh, name)).interpolate(value)

    assert (
        distance(sfd.migrate(linear(grids[0].mesh), grids[1], method), linear(grids[1].mesh))
        < 1e-12
    )


@pytest.mark.parametrize("name", ["CG1", "CG4"])
def test_interpolate_takes_the_values_at_the_new_nodes(name, grids):
    f = noise(space(grids[0].mesh, name))
    theirs = fd.Function(space(grids[1].mesh, name)).interpolate(f)
    assert distance(sfd.migrate(f, grids[1], "interpolate"), theirs) < 1e-11


@any_ranks
@pytest.mark.parametrize("name", ["RT1", "RT3", "BDM2", "N1curl1", "N2curl2"])
def test_interpolate_keeps_each_cells_divergence_or_curl(name, grids):
    f = noise(space(grids[0].mesh, name))
    d, degree = fd.curl if "curl" in name else fd.div, int(name[-1]) - 1

    def derivative(u):
        return fd.Function(fd.FunctionSpace(u.function_space().mesh(), "DG", degree)).interpolate(
            d(u)
        )

    g = sfd.migrate(f, grids[1], "interpolate")
    assert distance(derivative(g), sfd.migrate(derivative(f), grids[1])) < 1e-11


@any_ranks
@pytest.mark.parametrize("name", ["DG0", "DG1", "CG1"])
@pytest.mark.parametrize("method", ["mass", "bounded"])
def test_the_weighted_integral_is_kept_where_some_cells_have_zero_porosity(name, method, grids):
    a, b = grids
    porosity, saturation = noise(space(a.mesh, "DG0"), 1), noise(space(a.mesh, name))
    porosity.interpolate(porosity**8 * fd.conditional(fd.SpatialCoordinate(a.mesh)[0] > 0.4, 1, 0))
    new_porosity, water = sfd.migrate(porosity, b), integrals_of(porosity * saturation)
    for weight in (porosity, (porosity, new_porosity)):
        new = sfd.migrate(saturation, b, method, weight=weight)
        assert integrals_of(new_porosity * new) == pytest.approx(water, rel=1e-13)
    (low, high), (new_low, new_high) = extremes(saturation), extremes(new)
    assert method == "mass" or low - 1e-13 <= new_low < new_high <= high + 1e-13


def test_a_weight_may_be_an_expression(grids):
    def radius(mesh):
        return 0.1 + fd.SpatialCoordinate(mesh)[0]

    f, (old, new) = noise(space(grids[0].mesh, "DG1")), (radius(each.mesh) for each in grids)
    first, second = (sfd.migrate(f, grids[1], weight=each) for each in (old, new))
    assert distance(first, second) < 1e-12
    assert integrals_of(new * first) == pytest.approx(integrals_of(old * f), rel=1e-13)


@any_ranks
@pytest.mark.parametrize("method", ["mass", "stiffness"])
def test_boundary_conditions_hold_and_free_components_keep_their_mean(method, grids):
    def conditions(mesh):
        mixed = space(mesh, "vector CG2*CG1")
        y = fd.SpatialCoordinate(mesh)[1]
        return [
            fd.DirichletBC(mixed.sub(0).sub(1), y**2, 1),
            fd.DirichletBC(mixed.sub(1), 3, (2, 3)),
        ]

    a, b = grids
    f = noise(space(a.mesh, "vector CG2*CG1"))
    g, bcs = sfd.migrate(f, b, method, bcs=conditions(a.mesh)), conditions(b.mesh)
    assert distance(sfd.migrate(f, b, method, bcs=bcs), g) < 1e-12
    y = fd.SpatialCoordinate(b.mesh)[1]
    assert fd.assemble((g[1] - y**2) ** 2 * fd.ds(1) + (g[2] - 3) ** 2 * fd.ds((2, 3))) < 1e-26
    assert integrals_of(g[0]) == pytest.approx(integrals_of(f[0]), rel=1e-13)
    d, v = fd.grad if method == "stiffness" else lambda u: u, fd.TestFunction(g.function_space())
    old, new = (sfd.assemble_on_overlay(fd.inner(d(u), d(v)) * fd.dx(b.mesh)) for u in (f, g))
    for bc in bcs:
        bc.zero(old), bc.zero(new)
    assert distance(new, old) < 1e-10


@any_ranks
def test_stiffness_keeps_the_mean_of_each_connected_component_that_no_condition_fixes(rng):
    points = [(0, 0), (1, 0), (0, 1), (3, 0), (4, 0), (3, 2), (4, 2)]
    a, b = unrelated_grids(mesh_from(points, [(0, 1, 2), (3, 4, 5), (4, 6, 5)]), rng, 6)
    f = noise(space(a.mesh, "CG1"))

    def by_component(u):
        east = fd.conditional(fd.SpatialCoordinate(u.function_space().mesh())[0] > 2, 1, 0)
        return integrals_of(fd.as_vector([east * u, (1 - east) * u]))

    assert by_component(sfd.migrate(f, b, "stiffness")) == pytest.approx(by_component(f), rel=1e-13)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("method", ["mass", "bounded", "interpolate"])
def test_cellwise_methods_give_the_same_bits_as_on_one_rank(method):
    def migrations(comm):
        rng, roots = np.random.default_rng(5), square(comm=comm)
        grid = randomly_adapted(roots.refined(5), rng, 3)
        f = fd.Function(space(grid.mesh, "DG2"))
        first, last = forest_of(grid).offsets[comm.rank : comm.rank + 2]
        numbering_of(grid).set_coefficients(f, rng.random((grid.num_cells, 6))[first:last])
        for other in (randomly_adapted(roots.refined(4), rng, 4), roots, roots.refined(3)):
            f = sfd.migrate(f, other, method)
            yield gathered(other, numbering_of(other).coefficients(f)).tolist()

    assert list(migrations(fd.COMM_WORLD)) == list(migrations(fd.COMM_SELF))


@any_ranks
@pytest.mark.parametrize("method", ["mass", "stiffness", "bounded", "interpolate"])
def test_a_field_goes_50_levels_down_and_to_fewer_cells_than_ranks(method):
    grid = roots = square()
    for _ in range(50):
        grid = grid.adapted(marks_on(grid, np.arange(grid.num_cells) == 0))
    f = noise(space(roots.mesh, "CG1"))
    assert distance(sfd.migrate(sfd.migrate(f, grid, method), roots, method), f) < 1e-11


def test_several_fields_come_back_as_they_were_given(grids):
    a, b = grids
    u, p, there = noise(space(a.mesh, "CG1")), noise(space(a.mesh, "DG0")), b.levels()
    listed, named = sfd.migrate((u, p, there), b), sfd.migrate({"p": p, "u": u}, b)
    assert isinstance(listed, tuple) and list(named) == ["p", "u"] and sfd.migrate([], b) == []
    assert distance(listed[0], named["u"]) == distance(listed[1], named["p"]) == 0
    assert listed[2] is not there and distance(listed[2], there) == 0
    whole = noise(space(a.mesh, "vector CG2*DG0*R0"))
    part = sfd.migrate(whole.sub(0).sub(1), b)
    assert distance(sfd.migrate(whole, b).sub(0).sub(1), part) < 1e-11


@pytest.mark.parametrize(
    ("family", "name"), [("HDiv Trace", "HDivT"), ("Quadrature", "Quadrature")]
)
def test_an_element_that_cannot_migrate_is_named(family, name, grids):
    element = fd.FiniteElement("DG", fd.triangle, 1) + fd.FiniteElement(family, fd.triangle, 1)
    f = fd.Function(fd.FunctionSpace(grids[0].mesh, element))
    with pytest.raises(sfd.InputError, match=f"{name}.*cannot be migrated"):
        sfd.migrate(f, grids[1])


@any_ranks
def test_bad_input_gets_an_error_on_all_ranks_that_names_the_cause(grids):
    a, b = grids
    f, with_nan = noise(space(a.mesh, "CG1")), noise(space(a.mesh, "DG0"))
    with_nan.dat.data[: fd.COMM_WORLD.rank == 0] = np.nan
    faults = {
        "different roots": lambda: sfd.migrate(f, square()),
        "grid's own": lambda: sfd.migrate(noise(space(fd.UnitSquareMesh(2, 2), "CG1")), b),
        "one of mass, stiffness": lambda: sfd.migrate(f, b, "L2"),
        "NaN": lambda: sfd.migrate(with_nan, b),
        "DG elements and for CG1": lambda: sfd.migrate(noise(space(a.mesh, "CG2")), b, "bounded"),
        "not negative": lambda: sfd.migrate(f, b, weight=-1),
        "must be finite": lambda: sfd.migrate(f, b, "bounded", weight=(with_nan, 1)),
        "constant on each cell": lambda: sfd.migrate(f, b, "bounded", weight=f),
        "takes no weight": lambda: sfd.migrate(f, b, "interpolate", weight=2),
        "none of the fields": lambda: sfd.migrate(
            f, b, bcs=fd.DirichletBC(space(b.mesh, "CG2"), 0, 1)
        ),
    }
    for cause, fault in faults.items():
        with pytest.raises(sfd.InputError, match=cause):
            fault()
    with pytest.raises(TypeError, match="not a Product"):
        sfd.migrate(2 * f, b)
