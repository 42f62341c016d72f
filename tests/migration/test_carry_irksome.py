"""Irksome's steppers go on as if the grid had not changed, with their history and step size."""

import firedrake as fd
import irksome
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import long, marks_on
from irksome import Dt

import samoa_fd as sfd

# The method, its keywords and its order.
STEPPERS = {
    "multistep": (lambda: irksome.BDF(2), {}, 2),
    "stage derivatives": (lambda: irksome.GaussLegendre(1), {"bc_type": "ODE"}, 2),
    "two stages": (lambda: irksome.RadauIIA(2), {}, 3),
    "stage values": (lambda: irksome.RadauIIA(2), {"stage_type": "value"}, 3),
    "dirk": (irksome.Alexander, {"stage_type": "dirk"}, 3),
    "explicit": (lambda: irksome.SSPButcherTableau(2, 2), {"stage_type": "explicit"}, 2),
    "imex": (lambda: irksome.RadauIIA(2), {"stage_type": "imex", "num_its_per_step": 2}, 3),
    "dirk imex": (lambda: irksome.ARS_DIRK_IMEX(2, 2, 2), {"stage_type": "dirkimex"}, 2),
    "galerkin": (lambda: irksome.ContinuousPetrovGalerkinScheme(1), {}, 2),
    "discontinuous galerkin": (lambda: irksome.DiscontinuousGalerkinScheme(1), {}, 3),
    "nystrom": (lambda: irksome.GaussLegendre(1), {}, 2),
    "dirk nystrom": (lambda: irksome.GaussLegendre(1), {}, 2),
    "explicit nystrom": (irksome.ClassicNystrom4Tableau, {"bc_type": "dDAE"}, 4),
}
NYSTROM = {
    "nystrom": irksome.StageDerivativeNystromTimeStepper,
    "dirk nystrom": irksome.DIRKNystromTimeStepper,
    "explicit nystrom": irksome.DIRKNystromTimeStepper,
}
DIFFUSION = 1e-3  # small, so that explicit methods are stable and no stiffness lowers an order


def alternating(grid, step):
    """Refines one half of the curve and coarsens the other, in turns."""
    is_early = np.arange(grid.num_cells) < grid.num_cells // 2
    return grid.adapted(marks_on(grid, np.where(is_early == step % 2, 1, -2)), max_level=3)


def stepper_for(name, grid, size):
    """For u = x (1 + y) exp(-t), which CG2 holds on every grid: the error is that in time."""
    method, keywords, _ = STEPPERS[name]
    constants, space = irksome.MeshConstant(grid.mesh), fd.FunctionSpace(grid.mesh, "CG", 2)
    t, dt, (x, y) = constants.Constant(0), constants.Constant(size), fd.SpatialCoordinate(grid.mesh)
    exact, v = x * (1 + y) * fd.exp(-t), fd.TestFunction(space)
    u, bcs = fd.Function(space).interpolate(exact), [fd.DirichletBC(space, 0, 1)]
    # The flux is that of the solution's own amplitude, so that its shape in space stays.
    diffusion = DIFFUSION * (
        inner(grad(u), grad(v)) * dx - fd.dot(grad(u), fd.FacetNormal(grid.mesh)) * v * fd.ds
    )
    if name in NYSTROM:
        form, rate = (Dt(u, 2) - u) * v * dx + diffusion, fd.Function(space).assign(-u)
        return NYSTROM[name](form, method(), t, dt, u, rate, bcs=bcs, **keywords), u, t, exact
    # Irksome 2026.0 gives explicit stages the times of the next ones, so those get no source.
    rest = u if name == "explicit" else 2 * u - exact
    if "imex" in name:
        rest, keywords = u / 2, keywords | {"Fexp": u / 2 * v * dx}
    form = Dt(u) * v * dx + rest * v * dx + diffusion
    if name == "imex":
        keywords |= {"num_its_initial": 6}
    stepper = irksome.TimeStepper(form, method(), t, dt, u, bcs=bcs, **keywords)
    if name == "multistep":
        stepper.us[0].assign(u * np.exp(size))
    return stepper, u, t, exact


def error_after(name, steps):
    grid = sfd.SierpinskiGrid.rectangle(1, 1, 1, 1).refined(2)
    stepper, u, t, exact = stepper_for(name, grid, 1 / steps)
    for step in range(steps):
        stepper.advance()
        t.assign(float(t) + 1 / steps)  # the first grid's object, which no call gives back
        old, grid = grid, alternating(grid, step)
        assert grid.checksum() != old.checksum()
        stepper, u, exact = sfd.carry((stepper, u, exact), grid)
    assert stepper.num_steps == steps
    return fd.norm(u - exact)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["multistep", *long(*list(STEPPERS)[1:])])
def test_a_stepper_keeps_its_order_while_the_grid_changes_at_every_step(name, figure):
    figure(order=(order := np.log2(error_after(name, 6) / error_after(name, 12))))
    assert order == pytest.approx(STEPPERS[name][2], abs=0.25)


def heat(grid, method, **keywords):
    space, (x, y) = fd.FunctionSpace(grid.mesh, "CG", 1), fd.SpatialCoordinate(grid.mesh)
    u, v = fd.Function(space).interpolate(16 * x * (1 - x) * y * (1 - y)), fd.TestFunction(space)
    form, bc = (Dt(u) * v + inner(grad(u), grad(v))) * dx, fd.DirichletBC(space, 0, "on_boundary")
    t, dt = fd.Constant(0), fd.Constant(0.01)
    return irksome.TimeStepper(form, method, t, dt, u, bcs=[bc], **keywords), u, bc


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_boundary_values_stay_under_a_method_that_adds_increments():
    grid = sfd.SierpinskiGrid.rectangle(4, 4, 1, 1)
    stepper, u, bc = sfd.carry(heat(grid.refined(2), irksome.GaussLegendre(2)), grid)
    for _ in range(3):
        stepper.advance()
    assert np.abs(u.dat.data_ro_with_halos[bc.nodes]).max() < 1e-14 < fd.norm(u)


@pytest.mark.long
def test_an_adaptive_stepper_goes_on_with_its_step_size_and_its_last_error():
    grid, options = sfd.SierpinskiGrid.rectangle(3, 3, 1, 1), {"tol": 1e-2}
    runs = [heat(grid, irksome.RadauIIA(2), adaptive_parameters=options)[0] for _ in "ab"]
    for stepper in runs * 2:
        stepper.advance()
    runs[1] = sfd.carry(sfd.carry(runs[1], grid.refined(1)), grid)
    assert runs[1].advance() == pytest.approx(runs[0].advance(), rel=1e-8)
    assert float(runs[1].dt) == pytest.approx(float(runs[0].dt), rel=1e-8) != 0.01


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_bounded_stepper_shares_its_bounds_with_the_script():
    grid = sfd.SierpinskiGrid.rectangle(4, 4, 1, 1)
    lower = fd.Function(fd.FunctionSpace(grid.mesh, "CG", 1))
    options = {"stage_type": "value", "solver_parameters": {"snes_type": "vinewtonrsls"}}
    things = heat(grid, irksome.RadauIIA(2), bounds=("stage", lower, None), **options)
    things[0].advance()
    (stepper, u, _), lower = sfd.carry((things, lower), grid.refined(1))
    before = fd.norm(u)
    lower.assign(u)
    stepper.advance()
    assert fd.norm(u) >= before > 0.1
