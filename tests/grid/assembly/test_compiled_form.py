"""Forms that are compiled on one mesh and assembled on others, against Firedrake's assembly."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, dot, dS, ds, dx, grad, inner, jump
from helpers import jittered_square, long, noise, square

import samoa_fd as sfd
from samoa_fd.grid.assembly._cache import CollectiveCache, signature_of
from samoa_fd.grid.assembly._compiled_form import CompiledForm
from samoa_fd.parallel._team import team_of


def on_all_measures(mesh, value):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, c = noise(V), fd.TestFunction(V), fd.Constant([value, 2])
    return dot(c, grad(u)) * v * dx + jump(grad(u))[0] * avg(v) * dS + v * ds + u * v * ds((1, 3))


def mixed_with_real(mesh, value):
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    z, (v, s) = noise(Z), fd.TestFunctions(Z)
    z.sub(1).assign(value)
    u, r = fd.split(z)
    return (r * dot(u, v) + u[0] * s) * dx + r * avg(v[1]) * dS


def with_cell_sizes(mesh, value):
    V = fd.FunctionSpace(mesh, "Morley", 2)
    return fd.Constant(value) * inner(grad(noise(V)), grad(fd.TestFunction(V))) * dx


def on_other_cells(mesh, value):
    V = fd.FunctionSpace(mesh, "CG", 3)
    return fd.Constant(value) * inner(jump(grad(noise(V))), avg(grad(fd.TestFunction(V)))) * dS


def triangles():
    return [jittered_square(3), sfd.SierpinskiGrid(fd.UnitSquareMesh(1, 1)).refined(3).mesh]


def compiled(form, mesh):
    return CompiledForm(form, signature_of(mesh, [form])[1])


def assert_assembles(kernels, form, mesh):
    result = kernels.vector(signature_of(mesh, [form])[1], form.arguments()[0].function_space())
    for found, expected in zip(result.dat, fd.assemble(form).dat, strict=True):
        assert found.data_ro == pytest.approx(expected.data_ro, abs=1e-11)


@pytest.mark.parametrize(
    ("form_on", "meshes"),
    [
        (on_all_measures, triangles),
        *long(
            (mixed_with_real, triangles),
            (with_cell_sizes, triangles),
            (on_other_cells, lambda: [fd.UnitIntervalMesh(n) for n in (4, 7)]),
            (on_other_cells, lambda: [fd.UnitSquareMesh(n, 3, quadrilateral=True) for n in (2, 3)]),
            (on_other_cells, lambda: [fd.UnitCubeMesh(n, 2, 1) for n in (1, 2)]),
            (on_other_cells, lambda: [fd.UnitCubeMesh(n, 2, 1, hexahedral=True) for n in (1, 2)]),
        ),
    ],
)
@pytest.mark.parallel([1, 2])
def test_a_linear_form_on_another_mesh(form_on, meshes):
    first, second = meshes()
    old, new = form_on(first, 1.0), form_on(second, 3.0)
    assert signature_of(first, [old])[0] == signature_of(second, [new])[0]
    assert_assembles(compiled(old, first), new, second)


@pytest.mark.parametrize("is_mixed", [False, *long(True)])
@pytest.mark.parallel([1, 2])
def test_a_bilinear_form_on_another_mesh(is_mixed):
    def form_on(mesh):
        V = fd.FunctionSpace(mesh, "CG", 1)
        Z = V * fd.VectorFunctionSpace(mesh, "DG", 0) if is_mixed else V
        w, v = fd.TrialFunction(Z), fd.TestFunction(Z)
        form = noise(V) * inner(w, v) * dx
        return form + w[1]("+") * v[0]("-") * dS if is_mixed else form

    first, second = triangles()
    form = form_on(second)
    inputs, space = signature_of(second, [form])[1], form.arguments()[0].function_space()
    found = compiled(form_on(first), first).matrix(inputs, space)
    expected = fd.assemble(form, mat_type="aij").petscmat
    assert (found - expected).norm() < 1e-14 * expected.norm()


@pytest.mark.parallel([1, 3])
def test_an_assembler_follows_its_inputs_which_may_be_components():
    mesh = square().mesh  # on 3 ranks, one has no cell
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, c, result = noise(V), fd.TestFunction(V), fd.Constant(1), fd.Cofunction(V.dual())
    kernels = CompiledForm(c * u * v * dx, [c, u])
    for w in (u, noise(fd.VectorFunctionSpace(mesh, "CG", 1)).sub(1)):
        assemble = kernels.assembler([c, w], result)
        for value in (2, 3):
            c.assign(value)
            w.dat.data[:] += value
            assemble()
            assert result.dat.data_ro == pytest.approx(fd.assemble(c * w * v * dx).dat.data_ro)


def test_neither_kernels_nor_keys_keep_a_mesh_alive():
    mesh = fd.UnitSquareMesh(2, 2)
    form = on_all_measures(mesh, 1.0)
    key, kernels = signature_of(mesh, [form])[0], compiled(form, mesh)
    assert_assembles(kernels, form, mesh)
    references = [weakref.ref(each) for each in (mesh, mesh.topology, *form.coefficients())]
    del mesh, form
    gc.collect()
    assert key and [each() for each in references] == [None] * 3


def test_keys_tell_apart_what_compiles_differently(monkeypatch):
    mesh, other = fd.UnitSquareMesh(1, 1), fd.UnitSquareMesh(1, 1)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, w, held = fd.Function(V), fd.Function(V), fd.Function(fd.RestrictedFunctionSpace(V, [1]))
    short, longer = fd.Constant([1, 2]), fd.Constant([1, 2, 3])
    cases = [
        ([u * dx], [u]),
        ([u * dx], [w]),
        ([u * dx], [held]),
        ([u * dx(1)], [u]),
        ([u * dx(degree=3)], [u]),
        ([u * dx, u], []),
        ([u * dx, w], []),
        ([short], []),
        ([longer], []),
        ([fd.as_ufl(1)], []),
        ([fd.as_ufl(1 + 1e-15)], []),
        ([1 * dx(mesh)], []),
        ([1 * dx(other)], []),
    ]
    keys = [signature_of(mesh, *each)[0] for each in cases]
    monkeypatch.setitem(fd.parameters["form_compiler"], "mode", "vanilla")
    keys.append(signature_of(mesh, *cases[0])[0])
    assert len(set(keys)) == len(keys)


@pytest.mark.parallel([1, 2])
def test_the_cache_drops_the_least_recently_used_and_ranks_build_together():
    cache, team, built = CollectiveCache(2), team_of(fd.COMM_WORLD), []
    for key in "abacab":
        assert cache.get(team, key, lambda key=key: built.append(key) or key) == key
    assert built == list("abcb")
    if team.rank == 0:
        cache.get(team_of(fd.COMM_SELF), "alone", lambda: 1)
    assert cache.get(team, "alone", lambda: team.sum(1)) == team.size


def test_what_the_kernels_cannot_read_is_refused():
    mesh, other = fd.UnitSquareMesh(1, 1), fd.UnitSquareMesh(2, 1)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, c = fd.Function(V), fd.TestFunction(V), fd.Constant(1)
    kernels, stranger = CompiledForm(c * u * v * dx, [c, u]), noise(V.reconstruct(mesh=other))
    with pytest.raises(sfd.InputError, match="another mesh"):
        kernels.vector([c, stranger], V)
    with pytest.raises(sfd.InputError, match="int32"):
        kernels.vector([c, fd.Function(V, dtype=np.int32)], V)
    for form in (stranger * v * dx(mesh), v * dx(subdomain_data=mesh.cell_set)):
        with pytest.raises(sfd.InputError, match=r"firedrake\.assemble"):
            CompiledForm(form, [stranger])
