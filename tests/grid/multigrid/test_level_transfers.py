"""Firedrake's `prolong`, `restrict` and `inject` on the levels of a grid."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import inject, prolong, restrict
from helpers import jittered_square, long, noise, randomly_adapted

import samoa_fd as sfd


def element(family, degree, **keywords):
    return fd.FiniteElement(family, fd.triangle, degree, **keywords)


NESTED = {
    **{f"CG{n}": element("CG", n) for n in (1, 2, 4)},
    **{f"DG{n}": element("DG", n) for n in (0, 2)},
    **{f"{name}{n}": element(name, n) for name in ("RT", "BDM", "N1curl") for n in (1, 2)},
    "N2curl3": element("N2curl", 3),
    "Bernstein": element("Bernstein", 3),
    "broken": fd.BrokenElement(element("RT", 2)),
    "vector": fd.VectorElement(element("CG", 2)),
    "symmetric": fd.TensorElement(element("DG", 1), symmetry=True),
    "mixed": fd.MixedElement(element("RT", 1), element("DG", 0), element("R", 0)),
}
QUICK = ("DG2", "N1curl2", "vector", "mixed")
# With the degree of the polynomials that each has.
OTHERS = {
    "Crouzeix-Raviart": (element("CR", 1), 1),
    "MINI": (element("CG", 1) + element("B", 3), 1),
    "Alfeld": (element("CG", 2, variant="alfeld"), 2),
    "Regge": (element("Regge", 1), 1),
    "HHJ": (element("HHJ", 1), 1),
    "Morley": (element("Morley", 2), 2),
    "Argyris": (element("Argyris", 5), 5),
    "Mardal-Tai-Winther": (element("MTW", 1), 1),
}


@pytest.fixture(scope="module")
def grid():
    roots = sfd.SierpinskiGrid(jittered_square(2))
    return randomly_adapted(roots.refined(3), np.random.default_rng(0), 4)


def distance(a, b):
    with a.dat.vec_ro as x, b.dat.vec_ro as y:
        return (x - y).norm(fd.PETSc.NormType.INFINITY)


def pairing(cofunction, function):
    with cofunction.dat.vec_ro as x, function.dat.vec_ro as y:
        return x.dot(y)


def require_adjoint(coarse, fine):
    u, moments = noise(coarse), noise(fine.dual(), 1)
    restricted = restrict(moments, fd.Cofunction(coarse.dual()))
    assert pairing(restricted, u) == pytest.approx(pairing(moments, prolong(u, fd.Function(fine))))


def polynomial(space, degree):
    x, y = fd.SpatialCoordinate(space.mesh())
    scalar = (0.3 + x - 2 * y) ** degree
    factors = np.array([[1.0, 2.0], [2.0, 3.0]])[(0,) * (2 - len(space.value_shape))]
    return scalar * fd.as_tensor(factors.tolist()) if space.value_shape else scalar


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", [*QUICK, *long(*(name for name in NESTED if name not in QUICK))])
def test_a_coarse_field_is_prolonged_exactly_and_injected_back(grid, name):
    hierarchy = grid.hierarchy()
    for mesh in (hierarchy[0], hierarchy[-2]):
        coarse, fine = (fd.FunctionSpace(each, NESTED[name]) for each in (mesh, grid.mesh))
        u, back = noise(coarse), fd.Function(coarse)
        prolonged = prolong(u, fd.Function(fine))
        assert distance(prolonged, sfd.migrate(u, grid, method="interpolate")) < 1e-11
        inject(prolonged, back)
        assert distance(back, u) < 1e-10
        require_adjoint(coarse, fine)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("name", "method"), [("CG2", "interpolate"), ("DG2", "mass")])
def test_injection_interpolates_continuous_fields_and_projects_broken_ones(name, method):
    coarse = sfd.SierpinskiGrid(jittered_square(2))
    hierarchy = coarse.refined(2).hierarchy()
    u = noise(fd.FunctionSpace(hierarchy[1], NESTED[name]))
    injected = inject(u, fd.Function(fd.FunctionSpace(hierarchy[0], NESTED[name])))
    expected = sfd.migrate(u, coarse, method=method)
    assert distance(sfd.migrate(injected, coarse), expected) < 1e-12


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", OTHERS)
def test_other_elements_keep_their_polynomials(grid, name):
    own, degree = OTHERS[name]
    spaces = [fd.FunctionSpace(mesh, own) for mesh in grid.hierarchy()[-2:]]
    coarse, fine = (fd.project(polynomial(space, degree), space) for space in spaces)
    assert fd.errornorm(fine, prolong(coarse, fd.Function(spaces[1]))) < 1e-6
    assert fd.errornorm(coarse, inject(fine, fd.Function(spaces[0]))) < 1e-6
    require_adjoint(*spaces)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [0, *long(1)])
def test_a_marker_on_facets_is_injected_along_its_own_edges(degree):
    fields = []
    for mesh in sfd.SierpinskiGrid(fd.UnitSquareMesh(2, 2)).refined(4).hierarchy():
        on_line = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
        fields.append(fd.Function(fd.FunctionSpace(mesh, "DGT", degree)).interpolate(on_line))
    assert distance(inject(fields[-1], fd.Function(fields[0].function_space())), fields[0]) == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
def test_a_transfer_manager_works_on_the_levels(grid, mat_type):
    coarse, fine = (fd.FunctionSpace(mesh, NESTED["RT2"]) for mesh in grid.hierarchy()[-2:])
    manager, u, result = fd.TransferManager(mat_type=mat_type), noise(coarse), fd.Function(fine)
    manager.prolong(u, result)
    assert distance(result, sfd.migrate(u, grid)) < 1e-11


@pytest.mark.parallel([1, 2])
def test_a_restricted_function_keeps_its_boundary_values(grid):
    whole = [fd.FunctionSpace(mesh, "CG", 2) for mesh in grid.hierarchy()[-2:]]
    coarse, fine = (fd.RestrictedFunctionSpace(space, [1, 3]) for space in whole)
    u = noise(whole[0])
    prolonged = prolong(fd.Function(coarse).assign(u), fd.Function(fine))
    assert distance(fd.Function(whole[1]).assign(prolonged), sfd.migrate(u, grid)) < 1e-12


def test_firedrake_still_checks_the_arguments(grid):
    coarse, fine = (noise(fd.FunctionSpace(mesh, "CG", 1)) for mesh in grid.hierarchy()[-2:])
    with pytest.raises(ValueError, match="must be from coarser space"):
        prolong(fine, coarse)
    with pytest.raises(TypeError, match="not a Cofunction"):
        restrict(fine, coarse)


@pytest.mark.long
def test_on_one_rank_firedrakes_own_kernels_find_the_cells(grid):
    low, high = grid.hierarchy()[-2:]
    u, space = noise(fd.FunctionSpace(low, "CG", 1)), fd.FunctionSpace(high, "CG", 2)
    assert fd.errornorm(sfd.migrate(u, grid), prolong(u, fd.Function(space))) < 1e-12
    back = inject(prolong(u, fd.Function(space)), fd.Function(u.function_space()))
    assert distance(back, u) < 1e-12
