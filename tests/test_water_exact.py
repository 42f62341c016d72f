"""Convergence to exact solutions. Delestre et al. (2013, SWASHES) collect the formulas."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, imbalance, jittered_square, means, square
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
    """Between grids two levels apart, so of half the size."""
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
    """A whirl in cyclostrophic balance, carried along by a uniform stream: exact and smooth."""

    def bump(x, y):
        return np.exp(-((x - 0.45 - 0.5 * t) ** 2 + (y - 0.45 - 0.4 * t) ** 2) / 0.1**2)

    return {
        "surface": lambda x, y: 1 - 15**2 * 0.1**2 / (4 * G) * bump(x, y) ** 2,
        "velocity_x": lambda x, y: 0.5 - 15 * (y - 0.45 - 0.4 * t) * bump(x, y),
        "velocity_y": lambda x, y: 0.4 + 15 * (x - 0.45 - 0.5 * t) * bump(x, y),
    }


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("roots", "levels"),
    [(square, (12, 14, 16)), (lambda: SierpinskiGrid(jittered_square(4)), (8, 10, 12))],
)
def test_smooth_flow_converges_at_degree_plus_one(roots, levels, degree, figure):
    end, errors = 0.02, []
    for level in levels:
        water = run(
            roots(),
            end,
            level,
            False,
            bed=0,
            degree=degree,
            boundaries=dict.fromkeys((1, 2, 3, 4), "open"),
            **vortex(0),
        )
        space = fd.FunctionSpace(water.grid.mesh, "DG", 2)
        nodes = fd.Function(fd.VectorFunctionSpace(water.grid.mesh, "DG", 2))
        nodes.interpolate(fd.SpatialCoordinate(water.grid.mesh))
        exact = fd.Function(space, val=vortex(end)["surface"](*nodes.dat.data_ro.T))
        errors.append(fd.errornorm(exact, water.surface()))
    figure(errors=np.array(errors), orders=orders(errors))
    assert orders(errors)[-1] == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("degree", [0, 1])
def test_smooth_waves_over_a_bed_converge_at_degree_plus_one(degree, figure):
    """Between walls, against the next finer grid."""
    problem = {"bed": "-1 + 0.3*cos(pi*x)*cos(2*pi*y)", "surface": "0.05*cos(2*pi*x)*cos(pi*y)"}
    depths = [
        means(run(square(), 0.15, level, False, degree=degree, **problem), "depth")
        for level in np.array([10, 12, 14, 16]) - 2 * degree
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


def test_a_solitary_wave_runs_up_a_beach_as_synolakis_found(data, figure):
    profiles = np.genfromtxt(data / "plane_beach/analytic/canonical_profiles.txt", skip_header=5)
    height, toe = 0.019, 19.85
    steepness = np.sqrt(3 * height / 4)
    wave = f"{height}/cosh({steepness}*(x - {toe + np.arccosh(np.sqrt(20)) / steepness}))**2"
    water = run(
        SierpinskiGrid.rectangle(85, 1, 85, 1, origin=(-5, 0)),
        60,
        8,
        True,
        bed=f"max(-1, -x/{toe})",
        surface=wave,
        velocity_x=f"-{wave}",
        gravity=1,
        boundaries={2: "open"},
        runup_box=(-5, 5, 0, 1),
        runup_depth=1e-4,
    )
    figure(runup=water.runup, analytic=np.nanmax(profiles[:, 1:]))
    assert water.runup == pytest.approx(np.nanmax(profiles[:, 1:]), rel=0.05)
