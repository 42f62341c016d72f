"""Local time steps, against global ones and against what both must keep."""

import firedrake as fd
import numpy as np
import pytest
from helpers import imbalance, jittered_square, long, marks_on, square
from lakes import ISLANDS
from test_ranks_water import after, flood, results_of

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.plugins.shallow_water.scheme._local_steps import LocalStepper
from samoa_fd.toolkit import Region

all_degrees = pytest.mark.parametrize("degree", [0, 1, 2, *long(3)])


def with_harbour(level, depth=6, **settings):
    harbour = Region((0.8, 0.82, 0.5, 0.52), level + depth, level + depth)
    return ShallowWater(square(), min_level=level, max_level=level, regions=[harbour], **settings)


def gauges(water, end):
    rows = []
    for time in np.linspace(0, end, 11)[1:]:
        water.advance(time)
        rows.append(water.probe([(0.81, 0.51), (0.6, 0.4), (0.1, 0.9)]))
    return np.array(rows)


@pytest.mark.parametrize(("degree", "level"), [(0, 12), (1, 9), *long((2, 8), (3, 7))])
def test_a_harbour_gives_the_same_gauges_in_far_fewer_updates(degree, level):
    settings = {
        "bed": "0.5*x - 1",
        "surface": "0.01*cos(pi*x)",
        "manning": 0.02,
        "boundaries": {1: "0.01*cos(9*t)", 3: "open"},
        "degree": degree,
    }
    plain, local = (with_harbour(level, local_steps=on, **settings) for on in (False, True))
    initial = local.mass()
    expected, found = gauges(plain, 0.5), gauges(local, 0.5)
    assert (np.abs(found - expected).max(axis=0) < 0.02 * np.ptp(expected, axis=0)).all()
    assert local.cell_updates < 0.35 * plain.cell_updates
    assert local.inflow != 0 and imbalance(local, initial) < 1e-14


@pytest.mark.parametrize("degree", [1, *long(2)])
def test_interfaces_between_step_levels_are_of_second_order_in_time(degree):
    def run(cfl, local):
        settings = {"bed": -1, "surface": "1e-4*cos(pi*x)", "degree": degree, "adapt_every": 0}
        return gauges(with_harbour(7, 4, cfl=cfl, local_steps=local, **settings), 1.0)

    exact = run(0.1, False)
    coarse, fine = (np.abs(run(cfl, True) - exact).max() for cfl in (0.8, 0.4))
    assert coarse / fine > 3.3


def test_only_the_updates_that_are_made_count():
    def updates(bed):
        water = ShallowWater(square(), bed=bed, min_level=12, max_level=12, local_steps=True)
        return after(1, water).cell_updates / water.grid.num_cells

    assert updates(-1) == 16
    assert 8.5 < updates("where(x < 0.5, -1, 1)") < 9.5  # dry cells step once


@all_degrees
def test_a_lake_stays_at_rest_on_random_grids(degree, rng):
    grid = sfd.SierpinskiGrid(jittered_square(3))
    water = ShallowWater(
        grid, bed=ISLANDS, degree=degree, min_level=1, max_level=9, adapt_every=0, local_steps=True
    )
    for _ in range(6):
        water.adapt(
            marks_on(water.grid, rng.choice([-1, 0, 4], water.grid.num_cells, p=[0.6, 0.35, 0.05]))
        )
        water.step()
    assert water.max_speed < 1e-11
    assert water.cell_updates < 8 * 6 * water.cells_max


@all_degrees
def test_a_flood_with_rain_and_a_river_keeps_its_volume_and_depth(degree):
    more = {"rain": "0.05*y*(1 + sin(9*t))", "discharge": {4: "0.2 + t"}, "adapt_every": None}
    water = flood(fd.COMM_WORLD, degree=degree, local_steps=True, max_level=9, **more)
    initial = water.mass()
    water.advance(0.25)
    assert water.time == 0.25 and water.min_depth >= 0 and imbalance(water, initial) < 1e-13


def test_a_step_that_proves_too_long_is_repeated_with_fewer_step_levels(monkeypatch):
    def highest_everywhere(self, dt, top):
        return np.full(self._work.cells, top, np.uint8)

    def dam_break(**more):
        settings = {"bed": 0, "surface": "where(x < 0.5, 1, 0)", "min_level": 8, "max_level": 8}
        return after(3, ShallowWater(square(), **settings, **more))

    monkeypatch.setattr(LocalStepper, "_choose_step_levels", highest_everywhere)
    assert results_of(dam_break(local_steps=True)) == results_of(dam_break())


def test_the_form_engine_is_refused():
    with pytest.raises(sfd.InputError, match="needs the engine 'kernel'"):
        ShallowWater(square(), bed=-1, engine="ufl", local_steps=True)


@pytest.mark.parallel([1, 2, 3])
@all_degrees
def test_ranks_and_restarts_change_no_bit(degree, tmp_path):
    def build(comm):
        more = {"adapt_every": 1, "rain": 0.01, "discharge": {4: 0.2}, "max_level": 10}
        return flood(comm, degree=degree, local_steps=True, **more)

    whole, spread = after(10, build(fd.COMM_SELF)), after(5, build(fd.COMM_WORLD))
    spread.save_checkpoint(path := fd.COMM_WORLD.bcast(tmp_path) / "half.h5")
    restarted = build(fd.COMM_WORLD)
    restarted.load_checkpoint(path)
    assert results_of(after(5, restarted)) == results_of(whole)
    assert whole.cell_updates < 0.9 * 16 * whole.steps * whole.cells_max
