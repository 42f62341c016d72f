"""Each scheme of the adr plugin against its textbook order and its guarantees."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import jittered_square, long, square

import samoa_fd as sfd
from samoa_fd.plugins.adr import ADR, Problem, SteadyADR

WAVY = "sin(2*x + y) + x*y"
NONLINEAR = {"diffusion": "1 + u**2/4", "velocity": (1, "x"), "reaction": "u**3"}


def uniform(level):
    return {"min_level": level, "max_level": level}


def norms(solver, exact):
    """The L² norms of the error and of its gradient."""
    error = solver.u - exact(*fd.SpatialCoordinate(solver.grid.mesh))
    squares = error**2, fd.dot(fd.grad(error), fd.grad(error))
    return np.sqrt([fd.assemble(each * fd.dx(degree=12)) for each in squares])


def wavy(x, y):
    return fd.sin(2 * x + y) + x * y


@pytest.mark.parametrize(
    ("method", "degree", "l2_order"),
    [
        ("galerkin", 1, 2),
        ("upwind", 1, 1),
        *long(("sipg", 1, 2), ("supg", 2, 3)),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                *(("galerkin", p, p + 1) for p in (2, 3, 4)),
                *(("supg", 1, 2), ("sipg", 2, 3), ("sipg", 3, 4)),
                *(("iipg", 1, 2), ("nipg", 1, 2), ("iipg", 2, 2), ("nipg", 2, 2)),
            ]
        ),
    ],
)
def test_orders_in_space(method, degree, l2_order, figure):
    problem, errors = Problem(**NONLINEAR, exact=WAVY), []
    for level in (8, 10) if degree < 3 else (4, 6):
        solver = SteadyADR(square(), problem, method=method, degree=degree, **uniform(level))
        solver.solve()
        errors.append(norms(solver, wavy))
    orders = np.log2(errors[0] / errors[1])
    figure(orders=orders)
    assert orders[0] > l2_order - 0.15
    assert orders[1] == pytest.approx(degree, abs=0.1)
    assert solver.error == pytest.approx(np.hypot(*errors[1]), rel=1e-3)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ({"theta": 0.5}, 2),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ({"theta": 0}, 1),
                ({"theta": 1}, 1),
                ({"scheme": "strang"}, 2),
                ({"scheme": "radau2"}, 3),
                ({"scheme": "gauss1"}, 2),
                ({"scheme": "gauss2"}, 4),
                ({"scheme": "gauss3"}, 6),
                ({"scheme": "radau3"}, 5),
                ({"scheme": "lobatto2"}, 2),
                ({"scheme": "lobatto3"}, 4),
                ({"scheme": "ssprk2"}, 2),
                ({"scheme": "ssprk3"}, 3),
            ]
        ),
    ],
    ids=str,
)
def test_orders_in_time(scheme, order, figure):
    """From three step sizes on one grid, so that the error in space cancels."""
    problem = Problem(
        diffusion=0.002,
        velocity=("0.1*t", 0),
        reaction="u**2",
        source="cos(3*t)*x",
        initial="1+x*y",
    )
    ends, tight = [], {"snes_rtol": 1e-13, "snes_stol": 1e-14}
    for step in (1 / 8, 1 / 16, 1 / 32):
        solver = ADR(
            square(),
            problem,
            end_time=1,
            time_step=step,
            solver_parameters=tight,
            **scheme,
            **uniform(3),
        )
        mass = solver.mass()
        ends.append(solver.solve().dat.data_ro)
        assert solver.steps == 1 / step
        assert solver.mass() - mass == pytest.approx(solver.inflow, abs=1e-10)
    coarse, fine = np.linalg.norm(np.diff(ends, axis=0), axis=1)
    figure(order=np.log2([coarse / fine]))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    "keywords",
    [
        {"scheme": "radau2"},
        {"method": "supg"},
        {"scheme": "ssprk3", "method": "sipg"},
        {"scheme": "ssprk2"},
        {"method": "nipg", "theta": 1},
    ],
    ids=str,
)
@pytest.mark.long
def test_a_plane_that_rises_is_exact_with_each_kind_of_boundary(keywords):
    problem = Problem(
        diffusion=0.1,
        velocity=(1, 2),
        exact="x + 2*y + 3*t",
        neumann={3: -0.2, 2: "0.1 + 4*(1 + 2*y + 3*t)"},
        robin={2: 4},
    )
    solver = ADR(square(), problem, end_time=0.02, time_step=0.01, **keywords, **uniform(3))
    solver.solve()
    assert solver.error < 1e-10
    assert solver.inflow == pytest.approx(0.06)
    assert solver.summary()["estimate_space"] < 1e-9


def least_eigenvalue(grid, diffusion, **keywords):
    problem = Problem(diffusion=diffusion, dirichlet={"on_boundary": 0})
    solver = SteadyADR(grid, problem, max_level=40, max_cells=1, **keywords)
    method, u = solver._method_on(solver.grid), solver.u
    method.prepare(u)
    form = method.operator(u, fd.TestFunction(method.space), method.terms.span.end, method.terms)
    matrix = fd.assemble(fd.derivative(form, u), mat_type="aij").M.values
    return scipy.linalg.eigvalsh(matrix + matrix.T)[0] / 2


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.long
def test_the_default_penalty_is_coercive_on_thin_cells_and_jumping_diffusion(degree, figure):
    mesh = jittered_square(4)
    mesh.coordinates.dat.data[:, 1] **= 4
    grid, least = sfd.SierpinskiGrid(mesh), {}
    for method, penalty in (("sipg", 1), ("sipg", 0.51), ("sipg", 0), ("iipg", 1), ("nipg", 1)):
        least[f"{method} at {penalty}"] = least_eigenvalue(
            grid, "where(x < 0.4, 1, 1000)", degree=degree, method=method, penalty=penalty
        )
    figure(**{name: f"{value:.3g}" for name, value in least.items()})
    assert least.pop("sipg at 0") < 0 < min(least.values())


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::samoa_fd.AccuracyWarning")
def test_upwind_quadrature_keeps_the_maximum_principle_where_galerkin_does_not(figure):
    inflow = "where(y > 0.3, 1, 0)"
    problem = Problem(
        diffusion=1e-6, velocity=(0.8, "0.6*x"), dirichlet={1: inflow, 2: 0, 3: 0, 4: 0}
    )
    ranges = {}
    for method in ("upwind", "galerkin"):
        levels = {"max_level": 10} if method == "upwind" else uniform(6)
        solver = SteadyADR(square(), problem, method=method, tol_space=0.5, **levels)
        with solver.solve().dat.vec_ro as values:
            ranges[method] = np.array([values.min()[1], values.max()[1]])
    figure(**ranges)
    assert ranges["upwind"] == pytest.approx([0, 1], abs=1e-12)
    assert np.ptp(ranges["galerkin"]) > 2


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_explicit_dg_finds_a_stable_step_that_is_not_far_too_short(monkeypatch):
    problem = Problem(
        diffusion=0.05, velocity=(1, 0.5), initial="x*y > 0.2", dirichlet={"on_boundary": 0}
    )

    def size_after_100_steps():
        solver = ADR(
            square(), problem, end_time=9, time_step=1, method="sipg", theta=0, **uniform(4)
        )
        for _ in range(100):
            solver.step()
        return fd.norm(solver.u)

    assert size_after_100_steps() < 0.7
    monkeypatch.setattr("samoa_fd.plugins.adr._stability._SAFETY", 1.2)
    assert size_after_100_steps() > 1e3


@pytest.mark.long
def test_picard_and_newton_agree_and_options_reach_the_solver(capfd):
    problem = Problem(
        a=lambda x, u, grad_u: (1 + u**2) * grad_u / (1 + fd.dot(grad_u, grad_u)) ** 0.25,
        b=lambda x, u, grad_u: 5 * u * grad_u[0] + 20 * u**3 + fd.exp(u / 4),
        dirichlet={1: 0.5, 2: 0},
    )
    results = {}
    for picard in (False, True):
        options = {"snes_monitor": None, "ksp_type": "gmres", "pc_type": "ilu"}
        solver = SteadyADR(
            square(), problem, picard=picard, solver_parameters=options, **uniform(5)
        )
        results[picard] = solver.solve().dat.data_ro, capfd.readouterr().out.count("SNES Function")
    assert results[True][0] == pytest.approx(results[False][0], abs=1e-7)
    assert 2 < results[False][1] < results[True][1] < 100
