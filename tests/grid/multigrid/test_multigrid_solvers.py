"""Solvers with `pc_type: mg` or `snes_type: fas` on a grid's mesh."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner
from helpers import centres, gathered, long, marks_on, randomly_adapted, square

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of

KRYLOV = {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-8}
PLAIN = KRYLOV | {"pc_type": "mg"}
JACOBI = {"pc_type": "mg", "mg_levels_pc_type": "jacobi"}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
CYCLES = {
    "plain": PLAIN,
    "jacobi": KRYLOV | JACOBI,
    "galerkin": PLAIN | {"pc_mg_galerkin": "both"},
    "three levels": PLAIN | {"pc_mg_levels": 3},
    "matfree": KRYLOV | JACOBI | {"mat_type": "matfree", "mg_coarse_mat_type": "aij"},
    "assembled": KRYLOV | ASSEMBLED | {"mat_type": "matfree", "assembled_pc_type": "mg"},
    "p-multigrid": KRYLOV
    | {"pc_type": "python", "pc_python_type": "firedrake.PMGPC", "pmg_mg_coarse_pc_type": "mg"},
    "patches": PLAIN
    | {
        "mg_levels_pc_type": "python",
        "mg_levels_pc_python_type": "firedrake.PatchPC",
        "mg_levels_patch_pc_patch_construct_type": "star",
        "mg_levels_patch_pc_patch_construct_dim": 0,
        "mg_levels_patch_pc_patch_sub_mat_type": "seqdense",
        "mg_levels_patch_sub_ksp_type": "preonly",
        "mg_levels_patch_sub_pc_type": "lu",
    },
}
FAS = {
    "snes_type": "fas",
    "snes_rtol": 1e-9,
    "fas_levels": {"snes_type": "newtonls", "snes_max_it": 1, "ksp_type": "chebyshev"}
    | {"ksp_max_it": 3, "ksp_convergence_test": "skip", "pc_type": "jacobi"},
    "fas_coarse": {"snes_type": "newtonls", "ksp_type": "preonly", "pc_type": "lu"},
}


def corner(overlap=1):
    wide = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, overlap)}
    return sfd.SierpinskiGrid.rectangle(1, 1, 1, 1, distribution_parameters=wide)


def graded(grid, depth, fineness):
    """Cells no wider than their distance from the origin over the `fineness`."""
    for _ in range(depth):
        widths = np.sqrt(2 * forest_of(grid).areas())
        marks = gathered(grid, fineness * widths > np.hypot(*centres(grid)))
        grid = grid.adapted(marks_on(grid, marks), max_level=depth)
    return grid


def diffusion(mesh, degree=2, boundary=(2, 4), conductivity=lambda u: 1, **keywords):
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v = fd.Function(space), fd.TestFunction(space)
    form = (inner(conductivity(u) * grad(u), grad(v)) - v) * dx
    condition = fd.DirichletBC(space, fd.SpatialCoordinate(mesh)[0], boundary)
    return fd.NonlinearVariationalProblem(form, u, condition, **keywords)


def solved(problem, parameters, **keywords):
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **keywords)
    solver.solve()
    return solver


def require_solution(problem, tolerance=1e-6):
    """That a direct solver hardly changes it."""
    found = problem.u.copy(deepcopy=True)
    solved(problem, {"snes_type": "ksponly"})
    with found.dat.vec_ro as a, problem.u.dat.vec_ro as b:
        assert (a - b).norm() <= tolerance * b.norm()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cycle", ["plain", "jacobi"])
@pytest.mark.parametrize("degree", [2, *long(1)])
def test_iterations_do_not_grow_with_size_or_depth(cycle, degree):
    for depth, fineness in ((8, 12), (40, 1), (40, 8)):
        problem = diffusion(graded(corner(), depth, fineness).mesh, degree)
        assert solved(problem, CYCLES[cycle]).snes.ksp.its <= 15
        require_solution(problem)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", long(*list(CYCLES)[2:]))
def test_multigrid_in_other_forms_and_places(name):
    for depth in (8, 30):
        problem = diffusion(graded(corner(), depth, 8).mesh)
        assert solved(problem, CYCLES[name]).snes.ksp.its <= 15
        require_solution(problem)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("bisections", [0, *long(1, 3)])
@pytest.mark.parametrize("parameters", [PLAIN, CYCLES["jacobi"], FAS])
def test_grids_with_fewer_cells_than_ranks(bisections, parameters):
    for degree, boundary in ((1, (2, 4)), (1, "on_boundary"), (2, (2, 4))):
        problem = diffusion(square().refined(bisections).mesh, degree, boundary)
        solved(problem, parameters)
        require_solution(problem)


@pytest.mark.parallel([1, 2])
def test_one_full_cycle_solves_on_the_roots_of_a_mesh_hierarchy():
    grid = sfd.SierpinskiGrid(fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 2)[-1])
    problem = diffusion(grid.mesh, 1)
    problem.bcs[0].homogenize()
    full = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "mg", "pc_mg_type": "full"}
    assert solved(problem, full).snes.ksp.pc.getMGLevels() == 3
    require_solution(problem, 1e-2)
    ksp = solved(problem := diffusion(grid.refined(1).mesh, 1), PLAIN).snes.ksp
    assert ksp.its <= 10 and ksp.pc.getMGCoarseSolve().getOperators()[0].size[0] < 500
    require_solution(problem)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters", [FAS, *long(FAS | {"snes_fas_type": "full"})])
def test_a_nonlinear_problem_by_fas_and_its_carried_solver(parameters):
    grid = graded(corner(), 8, 4)
    solver = solved(diffusion(grid.mesh, 1, conductivity=lambda u: 1 + u**2), parameters)
    for _ in range(2):
        assert 1 < solver.snes.its <= 15
        require_solution(solver._problem)
        solver = sfd.carry(solver, grid := grid.refined(2))
        solver.solve()


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cycle", ["plain", "jacobi"])
def test_newtons_method_and_its_carried_solver(cycle):
    grid, newton = square().refined(9), CYCLES[cycle] | {"snes_type": "newtonls"}
    solver = solved(diffusion(grid.mesh, 1, conductivity=lambda u: 1 + u**2), newton)
    solver = sfd.carry(solver, grid.refined(2))
    solver.solve()
    assert solver.snes.its > 1 and solver.snes.ksp.its <= 12
    assert solver.snes.ksp.pc.getMGLevels() > 1
    require_solution(solver._problem)


def test_a_carried_transfer_manager_does_not_grow():
    grid, entries = square().refined(4), []
    solver = solved(diffusion(grid.mesh, 1), CYCLES["jacobi"])
    for _ in range(3):
        solver = sfd.carry(solver, square().refined(4))
        solver.solve()
        caches = solver._ctx.transfer_manager.caches.values()
        entries.append(sum(len(cache._dat_versions) for cache in caches))
    assert entries == [entries[0]] * 3


@pytest.mark.parallel([1, 2])
def test_options_from_the_command_line_are_obeyed():
    given = {"own_pc_type": "mg", "own_mg_levels_ksp_max_it": 5}
    options, grid = fd.PETSc.Options(), square().refined(6)
    try:
        for name, value in given.items():
            options[name] = value
        pc = solved(diffusion(grid.mesh), KRYLOV, options_prefix="own").snes.ksp.pc
    finally:
        for name in given:
            del options[name]
    smoother = pc.getMGSmoother(1)
    assert (pc.getMGLevels(), smoother.getType(), smoother.max_it) == (4, "chebyshev", 5)


def test_a_smoother_that_is_set_on_petscs_object_is_obeyed():
    solver = fd.NonlinearVariationalSolver(
        diffusion(square().refined(6).mesh), solver_parameters=PLAIN
    )
    solver.snes.ksp.pc.getMGSmoother(3).pc.setType("jacobi")
    solver.solve()
    assert solver.snes.ksp.pc.getMGSmoother(3).pc.getType() == "jacobi"


@pytest.mark.parametrize("by_subclass", [True, False])
def test_a_scripts_transfer_manager_is_called(by_subclass):
    problem, calls = diffusion(square().refined(6).mesh), []

    def prolong(coarse, fine):
        calls.append(fine)
        fd.prolong(coarse, fine)

    class Manager(fd.TransferManager):
        def prolong(self, coarse, fine):
            prolong(coarse, fine)

    own = {problem.u.ufl_element(): (prolong, fd.restrict, fd.inject)}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=PLAIN)
    solver.set_transfer_manager(
        Manager() if by_subclass else fd.TransferManager(native_transfers=own)
    )
    solver.solve()
    assert len(calls) >= 3 * solver.snes.ksp.its > 0
    require_solution(problem)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cycle", ["plain", "jacobi"])
def test_a_restricted_problem(cycle):
    problem = diffusion(square().refined(10).mesh, restrict=True)
    assert solved(problem, CYCLES[cycle]).snes.ksp.its <= 12
    require_solution(problem)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_an_assembled_matrix_with_its_conditions():
    problem = diffusion(square().refined(10).mesh)
    matrix, space = fd.assemble(problem.J, bcs=problem.bcs), problem.u.function_space()
    solver = fd.LinearSolver(matrix, solver_parameters=PLAIN)
    solver.solve(problem.u, fd.assemble(fd.TestFunction(space) * dx))
    assert solver.ksp.its <= 12
    require_solution(problem)


@pytest.mark.long
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cycle", ["plain", "jacobi"])
@pytest.mark.parametrize("is_periodic", [True, False])
def test_a_singular_problem_with_its_nullspace(cycle, is_periodic):
    roots = fd.PeriodicUnitSquareMesh(3, 3) if is_periodic else fd.UnitSquareMesh(1, 1)
    grid = sfd.SierpinskiGrid(roots).refined(6 if is_periodic else 9)
    mesh = randomly_adapted(grid, np.random.default_rng(0), 2).mesh
    space = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(space), fd.TestFunction(space)
    exact = fd.cos(2 * np.pi * fd.SpatialCoordinate(mesh)[0])
    problem = fd.NonlinearVariationalProblem(inner(grad(u - exact), grad(v)) * dx, u)
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    assert solved(problem, CYCLES[cycle], nullspace=constants).snes.ksp.its <= 15
    assert fd.norm(grad(u - exact)) < 0.01 * fd.norm(grad(exact))


@pytest.mark.long
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cycle", ["plain", "jacobi"])
@pytest.mark.filterwarnings("ignore:Creating new TransferManager")  # for a condition on a component
def test_elasticity_with_subdomains_and_coefficients_in_many_spaces(cycle):
    grid = square().refined(4)
    grid.mesh.mark_entities(marks_on(grid, gathered(grid, centres(grid)[0]) < 0.25), 7)
    mesh = grid.refined(6).mesh
    points = fd.FiniteElement("Quadrature", fd.triangle, 4, quad_scheme="default")
    elements = [(points,), ("DG", 0), ("R", 0), ("CR", 1), ("Argyris", 5), ("DGT", 0)]
    *inside, on_facets = (fd.Function(fd.FunctionSpace(mesh, *each)) for each in elements)
    for each in (*inside[:-1], on_facets):
        each.assign(1)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(space), fd.TestFunction(space)
    energy = sum(inside) * inner(fd.sym(grad(u)), grad(v))
    form = (energy - v[1]) * dx(degree=4) + 9 * energy * dx(7, degree=4)
    form += on_facets * inner(u, v) * fd.ds(2)
    conditions = [fd.DirichletBC(space.sub(0), 0, 1), fd.DirichletBC(space.sub(1), 0.1, 3)]
    problem = fd.NonlinearVariationalProblem(form, u, conditions)
    assert solved(problem, CYCLES[cycle]).snes.ksp.its <= 20
    require_solution(problem)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_interior_penalties_are_those_of_each_level():
    counts = []
    for bisections in (6, 12):
        mesh = square().refined(bisections).mesh
        space, n, h = fd.FunctionSpace(mesh, "DG", 1), fd.FacetNormal(mesh), fd.CellDiameter(mesh)
        u, v = fd.Function(space), fd.TestFunction(space)
        jumps = inner(10 / fd.avg(h) * fd.jump(u, n) - fd.avg(grad(u)), fd.jump(v, n))
        jumps -= inner(fd.jump(u, n), fd.avg(grad(v)))
        form = (inner(grad(u), grad(v)) - v) * dx + jumps * fd.dS + u * v * fd.ds
        counts.append(solved(fd.NonlinearVariationalProblem(form, u), PLAIN).snes.ksp.its)
    assert counts[1] <= counts[0] + 2


def stokes(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space)
    (u, p), (v, q), x = fd.split(w), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    form = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - x[0] * v[1]) * dx
    return fd.NonlinearVariationalProblem(form, w, fd.DirichletBC(space.sub(0), 0, (1, 2, 3)))


def riesz_map(family, derivative):
    def problem(mesh):
        space = fd.FunctionSpace(mesh, family, 2)
        u, v, (x, y) = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
        form = (inner(u - fd.as_vector([y * y, x]), v) + derivative(u) * derivative(v)) * dx
        return fd.NonlinearVariationalProblem(form, u, fd.DirichletBC(space, 0, (1, 2)))

    return problem


class PressureMass(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        return -test * trial * dx, None


STARS = PLAIN | {"mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}}
VANKA = PLAIN | {
    "ksp_type": "gmres",
    "mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.ASMVankaPC"}
    | {"pc_vanka_construct_dim": 0, "pc_vanka_exclude_subspaces": 1},
    "mg_coarse": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}
BLOCKS = KRYLOV | {
    "ksp_type": "gmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "lower",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "mg",
    "fieldsplit_1": {"pc_type": "python", "pc_python_type": PressureMass, "aux_pc_type": "sor"},
}


@pytest.mark.long
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("problem_on", "parameters"),
    [
        pytest.param(stokes, VANKA, id="Vanka"),
        pytest.param(stokes, BLOCKS, id="fieldsplit"),
        pytest.param(riesz_map("RT", div), STARS, id="H(div)"),
        pytest.param(riesz_map("N1curl", fd.curl), STARS, id="H(curl)"),
    ],
)
def test_iterations_of_systems_do_not_grow(problem_on, parameters):
    counts = []
    for depth, fineness in ((8, 6), (14, 18)):
        problem = problem_on(graded(corner(2), depth, fineness).mesh)
        counts.append(solved(problem, parameters).snes.ksp.its)
        require_solution(problem, 1e-4)
    assert counts[1] <= counts[0] + 3, counts
