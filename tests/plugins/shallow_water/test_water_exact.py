"""Convergence to exact solutions. Delestre et al. (2013, SWASHES) collect the formulas."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, imbalance, jittered_square, long, means, square
from scipy.optimize import brentq

from samoa_fd import SierpinskiGrid
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.toolkit import forest_of

G = 9.81


def ritter(x, t):
    return np.clip(2 * np.sqrt(G) - x / t, 0, 3 * np.sqrt(G)) ** 2 / (9 * G)


def stoker(x, t, low=0.2):
    def velocity(h):
        return 2 * (np.sqrt(G) - np.sqrt(G * h))

    middle = brentq(
        lambda h: velocity(h) - (h - low) * np.sqrt(G * (h + low) / (2 * h * low)), low, 1
    )
    bore = middle * velocity(middle) / (middle - low)
    return np.where(x < bore * t, np.maximum(ritter(x, t), middle), low)


def relative_error(water, exact_depth):
    areas, exact = forest_of(water.grid).areas(), exact_depth(*centres(water.grid))
    return np.abs(means(water, "depth") - exact) @ areas / (exact @ areas)


def run(grid, end, level, adaptive, **problem):
    water = ShallowWater(grid, min_level=2 if adaptive else level, max_level=level, **problem)
    initial = water.mass()
    water.advance(end)
    assert imbalance(water, initial) < 1e-12
    assert water.min_depth >= 0
    return water


def orders(errors):
    """The orders of convergence between grids two levels apart, whose cells halve in size."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("flux", ["hll", "rusanov"])
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(("exact", "low"), [(ritter, 0), (stoker, 0.2)])
def test_dam_breaks(exact, low, degree, flux, adaptive, figure):
    channel = SierpinskiGrid.rectangle(16, 1, 16, 1, origin=(-8, 0))
    problem = {"bed": 0, "surface": f"where(x < 0, 1, {low})", "degree": degree, "flux": flux}
    runs = [run(channel, 1, level, adaptive, **problem) for level in (4, 6, 8)]
    errors = [relative_error(water, lambda x, y: exact(x, 1)) for water in runs]
    figure(errors=np.array(errors), orders=orders(errors))
    assert orders(errors).min() > (0.6, 0.8)[degree]
    assert errors[-1] < (0.015, 0.003)[degree]
    assert runs[-1].max_speed < 2 * np.sqrt(G)
    assert means(runs[-1], "depth").max() < 1.002


def bowl(x, y):
    return 0.1 * (x * x + y * y - 1)


def planar_bowl(t):
    omega = np.sqrt(0.2 * G)
    c, s = np.cos(omega * t), np.sin(omega * t)
    return {
        "surface": lambda x, y: 0.05 * (2 * x * c + 2 * y * s - 0.5),
        "velocity_x": -0.5 * omega * s,
        "velocity_y": 0.5 * omega * c,
    }


def curved_bowl(t):
    a = (1 - 0.8**2) / (1 + 0.8**2)
    squeeze = np.sqrt(1 - a * a) / (1 - a * np.cos(np.sqrt(0.8 * G) * t))
    return {"surface": lambda x, y: 0.1 * (squeeze - 1 - (x * x + y * y) * (squeeze**2 - 1))}


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("exact", [planar_bowl, curved_bowl])
@pytest.mark.long
def test_thackers_bowls(exact, degree, adaptive, figure):
    end, levels = 3.3, np.array([10, 12, 14]) - degree
    runs = [
        run(square(4, centred=True), end, int(level), adaptive, bed=bowl, degree=degree, **exact(0))
        for level in levels
    ]
    surface = exact(end)["surface"]
    errors = [
        relative_error(water, lambda x, y: np.maximum(surface(x, y) - bowl(x, y), 0))
        for water in runs
    ]
    figure(errors=np.array(errors), orders=orders(errors))
    assert orders(errors).min() > (0.5, 1.3)[degree]
    assert errors[-1] < (0.09, 0.012)[degree]


def vortex(t):
    """A vortex in cyclostrophic balance, carried along by a uniform stream: exact and smooth."""

    def bump(x, y):
        return np.exp(-((x - 0.45 - 0.5 * t) ** 2 + (y - 0.45 - 0.4 * t) ** 2) / 0.1**2)

    return {
        "surface": lambda x, y: 1 - 15**2 * 0.1**2 / (4 * G) * bump(x, y) ** 2,
        "velocity_x": lambda x, y: 0.5 - 15 * (y - 0.45 - 0.4 * t) * bump(x, y),
        "velocity_y": lambda x, y: 0.4 + 15 * (x - 0.45 - 0.5 * t) * bump(x, y),
    }


@pytest.mark.parametrize(
    ("degree", "flux"), [(0, "hll"), *long((1, "hll"), (2, "hllc"), (3, "hll"))]
)
@pytest.mark.parametrize(
    ("roots", "levels"),
    [(square, (12, 14, 16)), *long((lambda: SierpinskiGrid(jittered_square(4)), (8, 10, 12)))],
)
def test_smooth_flow_converges_at_degree_plus_one(roots, levels, degree, flux, figure):
    end, errors, sides = 0.02, [], dict.fromkeys((1, 2, 3, 4), "open")
    for level in np.array(levels) - (0, 0, 2, 4)[degree]:
        problem = {"bed": 0, "degree": degree, "flux": flux, "boundaries": sides} | vortex(0)
        water = run(roots(), end, level, False, **problem)
        space = fd.FunctionSpace(water.grid.mesh, "DG", max(2, degree + 1))
        nodes = fd.Function(fd.VectorFunctionSpace(water.grid.mesh, space.ufl_element()))
        nodes.interpolate(fd.SpatialCoordinate(water.grid.mesh))
        exact = fd.Function(space, val=vortex(end)["surface"](*nodes.dat.data_ro.T))
        errors.append(fd.errornorm(exact, water.surface()))
    figure(errors=np.array(errors), orders=orders(errors))
    assert orders(errors)[-1] == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("degree", [1, 2, *long(0, 3)])
def test_smooth_waves_over_a_bed_converge_at_degree_plus_one(degree, figure):
    """Between walls, against the next finer grid."""
    problem = {"bed": "-1 + 0.3*cos(pi*x)*cos(2*pi*y)", "surface": "0.05*cos(2*pi*x)*cos(pi*y)"}
    depths = [
        run(square(), 0.15, level, False, degree=degree, **problem).export_state().arrays["depth"]
        for level in np.array([10, 12, 14, 16]) - (0, 2, 4, 4)[degree]
    ]
    errors = [np.abs(a - b.reshape(-1, 4).mean(axis=1)).mean() for a, b in pairwise(depths)]
    figure(errors=np.array(errors), orders=orders(errors))
    assert orders(errors)[-1] > degree + 0.8


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("depth", [1e-3, 2.0, 4e3])
def test_friction_slows_a_uniform_stream_as_manning_says(degree, depth):
    grid = SierpinskiGrid.rectangle(1, 1, 1e5, 1e5)
    water = run(grid, 20, 8, False, bed=-depth, velocity_x=1.5, manning=0.03, degree=degree)
    middle = np.hypot(*(centres(water.grid) - 5e4)).argmin()
    expected = 1.5 / (1 + G * 0.03**2 * 1.5 * 20 / depth ** (4 / 3))
    assert means(water, "velocity")[middle] == pytest.approx([expected, 0], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("degree", [2, 3])
def test_high_degrees_keep_a_bore_and_a_shore_clean(degree):
    channel = SierpinskiGrid.rectangle(16, 1, 16, 1, origin=(-8, 0))
    for exact, low in ((ritter, 0), (stoker, 0.2)):
        water = run(channel, 1, 6, True, bed=0, surface=f"where(x < 0, 1, {low})", degree=degree)
        along = water.probe([(x, 0.31) for x in np.linspace(-7.9, 7.9, 900)])
        assert relative_error(water, lambda x, y, exact=exact: exact(x, 1)) < 0.005
        assert np.abs(np.diff(along)).sum() < 1.06 * (1 - low) and water.max_speed < 2 * np.sqrt(G)


def test_only_hllc_keeps_a_shear_layer():
    def smeared(flux):
        problem = {"bed": -1, "velocity_x": "where(y < 0.5, 0.1, -0.1)", "flux": flux}
        sides = dict.fromkeys((1, 2), "open")
        water = run(square(), 0.2, 6, False, degree=0, boundaries=sides, **problem)
        return 0.1 - np.abs(means(water, "velocity")[:, 0]).min()

    assert smeared("hllc") < 1e-14 and smeared("hll") > 0.05
