"""Migration and `grid.mesh`, against Firedrake's own tools in the same run.

    scripts/in-env python benchmarks/migration.py [transfer] [new_mesh] [drift] [two_grids]

`drift` also runs under mpiexec. The exit status is 1 if a target is missed.
"""

import gc
from statistics import median
from time import perf_counter

import firedrake as fd
import numpy as np
from measuring import report, run_cases

import samoa_fd as sfd
from samoa_fd.toolkit import forest_of, function_on


def timed(action, *arguments):
    start = perf_counter()
    result = action(*arguments)
    return perf_counter() - start, result


def marked(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)


def randomly_adapted(grid, rng, **levels):
    first, stop = forest_of(grid).offsets[fd.COMM_WORLD.rank :][:2]
    steps = rng.choice([-3, -1, 0, 1, 2], grid.num_cells, p=[0.55, 0.3, 0.05, 0.07, 0.03])
    return grid.adapted(function_on(grid, steps[first:stop, None], "marks"), **levels)


def wavy(mesh, family, degree):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, family, degree)).interpolate(2 + fd.sin(9 * x * y))


def transfer(_):
    """Each round has new meshes, so that nothing is reused. The first only compiles."""
    rng, roots = np.random.default_rng(0), sfd.SierpinskiGrid(fd.UnitDiskMesh(3))
    exactly = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    for family in ("DG", "CG"):
        rounds = []
        for level in (1, 7, 7, 7):
            a, b = (randomly_adapted(roots.refined(level), rng) for _ in range(2))
            f, _ = wavy(a.mesh, family, 1), b.mesh
            ours, g = timed(sfd.migrate, f, b)
            start = perf_counter()
            h = fd.project(f, g.function_space(), solver_parameters=exactly)
            gap = np.abs(g.dat.data_ro - h.dat.data_ro).max()
            rounds.append([(perf_counter() - start) / ours, 1e6 * ours / b.num_cells, gap])
        gain, cost, gap = np.transpose(rounds[1:])
        print(f"{family}1 from {a.num_cells:,} to {b.num_cells:,} unrelated cells")
        report("µs per cell", round(median(cost), 2))
        report("speed over the supermesh projection's", round(median(gain)), least=20)
        report("greatest difference from it", gap.max(), most=1e-9)


def new_mesh(_):
    def ours(grid, marks):
        return fd.FunctionSpace(grid.adapted(marks).mesh, "CG", 1).mesh().num_cells()

    def theirs(grid, marks):
        return fd.FunctionSpace(grid.mesh.refine_marked_elements(marks), "CG", 1).mesh().num_cells()

    def cost(way, *arguments):
        seconds, cells = timed(way, *arguments)
        return 1e6 * seconds / cells

    costs = []
    for blocks in (8, 16, 51):
        grid = sfd.SierpinskiGrid.rectangle(blocks, blocks, 1, 1).refined(8)
        marks = marked(grid.mesh, fd.conditional(fd.SpatialCoordinate(grid.mesh)[0] < 0.1, 1, 0))
        print(f"{grid.num_cells:,} cells, a tenth marked")
        # A mean over ten meshes, since one in ten pays for freeing the old ones.
        costs.append(np.mean([cost(ours, grid, marks) for _ in range(10)]))
        report("µs per cell", round(costs[-1], 2))
        if blocks < 51:
            peer = median(cost(theirs, grid, marks) for _ in range(3))
            report(f"over refine_marked_elements' {peer:.1f}", round(costs[-1] / peer, 3), most=0.2)
        gc.collect()
    report("cost per cell over that at a tenth the size", round(costs[2] / costs[1], 2), most=1.1)


def drift(_):
    rng, grid = np.random.default_rng(0), sfd.SierpinskiGrid(fd.UnitDiskMesh(2)).refined(2)
    elements = [("DG", 0), ("DG", 1), ("CG", 1)]
    fields = {m: [wavy(grid.mesh, *each) for each in elements] for m in ("mass", "bounded")}
    integrals = []
    for _ in range(1001):
        integrals.append([fd.assemble(f * fd.dx) for each in fields.values() for f in each])
        grid = randomly_adapted(grid, rng, max_level=5)
        fields = {method: sfd.migrate(each, grid, method) for method, each in fields.items()}
    if fd.COMM_WORLD.rank == 0:
        print(f"DG0, DG1 and CG1 by mass and bounded, on {fd.COMM_WORLD.size} rank(s)")
        changes = np.array(integrals) / integrals[0] - 1
        report(
            "change of the integral in one step", np.abs(np.diff(changes, axis=0)).max(), most=1e-12
        )
        report("within 1,000 random adaptations", np.abs(changes).max(), most=1e-10)


def two_grids(_):
    """The theta scheme for a warm spot that circles, on a grid that changes at every step."""
    t, dt, diffusion = fd.Constant(0.0), 0.002, 0.01

    def spot(mesh, time):
        x, y = fd.SpatialCoordinate(mesh)
        return fd.exp(-80 * ((x - fd.cos(5 * time) / 4) ** 2 + (y - fd.sin(5 * time) / 4) ** 2))

    def step(old, grid, theta, on_overlay):
        mesh, space, time = (
            grid.mesh,
            fd.FunctionSpace(grid.mesh, "CG", 1),
            fd.variable(t + theta * dt),
        )
        u, v, dx = fd.TrialFunction(space), fd.TestFunction(space), fd.dx(mesh, degree=4)
        source = fd.diff(spot(mesh, time), time) - diffusion * fd.div(fd.grad(spot(mesh, time)))

        def form(w, share):
            return (w * v + share * dt * diffusion * fd.dot(fd.grad(w), fd.grad(v))) * dx

        known = form(old if on_overlay else sfd.migrate(old, grid), theta - 1)
        right = (sfd.assemble_on_overlay if on_overlay else fd.assemble)(known)
        new = fd.Function(space)
        fd.solve(form(u, theta) == right + dt * source * v * dx, new)
        return new

    def following(grid):
        near = fd.conditional(spot(grid.mesh, t) > 0.02, 4, -4)
        return grid.adapted(marked(grid.mesh, near), min_level=2, max_level=6)

    rng = np.random.default_rng(0)
    for name, adapt in (
        ("follows the spot", following),
        ("changes at random", lambda grid: randomly_adapted(grid, rng, min_level=4, max_level=6)),
    ):
        t.assign(0)
        grid = sfd.SierpinskiGrid.rectangle(6, 6, 1.5, 1.5, origin=(-0.75, -0.75)).refined(6)
        first = fd.project(spot(grid.mesh, t), fd.FunctionSpace(grid.mesh, "CG", 1))
        runs = {(theta, way): first for theta in (0, 0.5, 1) for way in (False, True)}
        seconds = dict.fromkeys(runs, 0.0)
        for count in range(150):
            grid = adapt(grid)
            fd.FunctionSpace(grid.mesh, "CG", 1)
            for key, old in runs.items():
                spent, runs[key] = timed(step, old, grid, *key)
                seconds[key] += spent * (count > 1)
            t.assign(t + dt)
        print(f"A grid of {grid.num_cells:,} cells that {name}: two-grid step over migrating first")
        errors = {key: fd.errornorm(spot(grid.mesh, t), u) for key, u in runs.items()}
        for theta in (0, 0.5, 1):
            what = f"theta = {theta}: error, against {errors[theta, False]:.3g}"
            report(what, round(errors[theta, True] / errors[theta, False], 4))
            report("time", round(seconds[theta, True] / seconds[theta, False], 2))


if __name__ == "__main__":
    run_cases([transfer, new_mesh, drift, two_grids], __doc__)
