"""Floods on several ranks, against the same floods on one."""

import firedrake as fd
import numpy as np
import pytest
from helpers import gathered, imbalance, long, marks_on, square
from lakes import ISLANDS

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater
from samoa_fd.toolkit import Exchange, forest_of

WORLD, ALONE = fd.COMM_WORLD, fd.COMM_SELF
PROBES = [(0.5, 0.5), (0.25, 0.25), (1, 1), (0.55, 0.25), (0.3, 0.65)]  # first on the roots' border
both_degrees = pytest.mark.parametrize("degree", [0, 1])


def flood(comm, grid=None, **changes):
    settings = {
        "bed": ISLANDS,
        "surface": "where(x < 0.15, 2, -1.5)",
        "manning": "0.02 + 0.01*x",
        "boundaries": {1: "2 + sin(40*t)", 3: "open"},
        "min_level": 2,
        "max_level": 11,
        "adapt_every": 2,
        "runup_box": (0.4, 0.7, 0.1, 0.4),
    }
    return ShallowWater(grid or square(comm=comm), **settings | changes)


def results_of(water):
    arrays = water.export_state().arrays
    return {
        "grid": water.grid.checksum(),
        "probes": water.probe(PROBES).tolist(),
        "counts": (water.time, water.steps, water.cell_updates, water.cells_max),
        "volumes": (water.mass(), water.inflow),
        **water.summary(),
        **{name: gathered(water.grid, arrays[name]).tolist() for name in arrays if name != "pool"},
    }


def after(steps, water):
    for _ in range(steps):
        water.step()
    return water


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(
    ("degree", "synchronisation"),
    [
        pytest.param(degree, way, marks=[pytest.mark.long] * (degree and way != Exchange.DEFAULT))
        for degree in (0, 1)
        for way in Exchange.SYNCHRONISATIONS
    ],
)
def test_a_flood_has_the_bits_of_one_rank(degree, synchronisation):
    spread = flood(WORLD, degree=degree, synchronisation=synchronisation, max_level=13)
    whole = flood(ALONE, degree=degree, max_level=13)
    wet_at_first, mass = (whole.snapshot()["depth"] > 0).mean(), spread.mass()
    for _ in range(150):
        assert after(1, spread).probe(PROBES).tolist() == after(1, whole).probe(PROBES).tolist()
    assert results_of(spread) == results_of(whole)
    assert spread._balances["count"] and spread._balances["imbalance_after"] < 0.02
    assert 0 < wet_at_first < 1 and spread.min_depth == 0 and imbalance(spread, mass) < 1e-13


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("degree", [0, 1, 2, *long(3)])
def test_random_marks_and_constant_repartitioning_change_no_bit(degree, rng):
    spread, whole = (flood(comm, degree=degree, adapt_every=1) for comm in (WORLD, ALONE))
    spread.balancing = sfd.Balancing(threshold=0, weights="exp(30*x*sin(2000*t))")
    for _ in range(40):
        steps = rng.choice([-3, -1, 0, 2], whole.grid.num_cells, p=[0.5, 0.4, 0.05, 0.05])
        for water in (spread, whole):
            water.adapt(marks_on(water.grid, steps) if water.steps % 4 == 0 else None)
            water.step()
    assert results_of(spread) == results_of(whole) and spread._balances["count"] >= 5


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("degree", [0, *long(1, 2)])
def test_the_form_engine_agrees_with_one_rank(degree):
    def rain(depth, velocity, x, t):
        return [0.1, 0, 0]

    spread, whole = (
        after(5, flood(comm, degree=degree, engine="ufl", source=rain, max_level=6))
        for comm in (WORLD, ALONE)
    )
    assert spread.grid.checksum() == whole.grid.checksum()
    assert spread.probe(PROBES) == pytest.approx(whole.probe(PROBES), rel=1e-10)
    assert spread.inflow == pytest.approx(whole.inflow, rel=1e-10)
    assert fd.assemble(spread.depth() * fd.dx) == pytest.approx(whole.mass(), rel=1e-12)


@pytest.mark.parallel(3)
@both_degrees
@pytest.mark.parametrize("engine", ["kernel", *long("ufl")])
def test_a_grid_with_fewer_cells_than_ranks_steps_refines_and_coarsens(degree, engine):
    def history(comm):
        settings = {"bed": "x - 2", "surface": "0.1*y", "min_level": 0, "adapt_every": 0}
        water = flood(comm, degree=degree, engine=engine, max_level=4, **settings)
        for marks in (-9, 4, -9):
            water.adapt(marks_on(water.grid, marks))
            yield after(2, water).grid.num_cells, *water.probe(PROBES)

    spread, whole = (np.array(list(history(comm))) for comm in (WORLD, ALONE))
    assert spread[:, 0].tolist() == [2, 32, 2] and spread == pytest.approx(whole, rel=1e-11)


@pytest.mark.parallel([2, 3])
def test_dry_cells_are_cheap_unless_the_user_says_otherwise():
    def shares(**balancing):
        """The number of cells on the driest rank, over that on the wettest."""
        levels = {"min_level": 10, "max_level": 10}
        water = flood(WORLD, bed="(y > x) - 0.5", surface=0, boundaries={}, **levels)
        water.balancing = sfd.Balancing(**balancing)
        wet = (after(1, water).snapshot()["depth"] > 0).mean()
        counts, wet = np.array(WORLD.allgather((forest_of(water.grid).num_cells, wet))).T
        return counts[wet.argmin()] / counts[wet.argmax()]

    assert shares() > 1.15
    assert shares(weights=1) == pytest.approx(1, abs=0.02) == shares(threshold=9)
    assert shares(weights="1 + 9*(y > x)") < 0.5
    edges_alone = sfd.LoadEstimator(per_cell=1e-6, per_boundary_edge=1)
    assert shares(weights="1 + 9*(y > x)", estimator=edges_alone) > 0.7


@pytest.mark.parallel([2, 3])
def test_what_fails_in_one_corner_fails_on_all_ranks():
    corner = "(x > 0.9)*(y < 0.1)"
    for name in ("bed", "surface", "velocity_x", "manning"):
        with pytest.raises(sfd.InputError, match=name):
            flood(WORLD, min_level=8, **{"bed": -2, name: f"where({corner}, sqrt(-1 - x), 0.01)"})
    for wave, error in (("sqrt(-1 - x)", sfd.InputError), ("1e30", sfd.SimulationError)):
        with pytest.raises(error, match=r"x = (1|0\.[89])"):
            boundaries = {2: f"where({corner}*(t > 0.01), {wave}, 0)"}
            flood(WORLD, bed=-2, surface=0, boundaries=boundaries, min_level=7).advance(1)


@pytest.mark.parallel([1, 2, 3])
@both_degrees
def test_20_steps_equal_10_and_10_from_one_checkpoint_twice_on_any_ranks(degree, shared_path):
    water, path = after(10, flood(WORLD, degree=degree)), shared_path / "half.h5"
    water.save_checkpoint(path)
    expected = results_of(after(10, water))
    for again in (flood(ALONE, degree=degree), water):
        again.load_checkpoint(path)
        assert results_of(after(10, again)) == expected
    grid, fields = sfd.load(path)
    assert fd.assemble(fields["depth"] * fd.dx(grid.mesh)) == pytest.approx(water.mass(), rel=0.1)


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_that_does_not_suit_is_refused_and_changes_nothing(shared_path):
    water, path = after(3, flood(WORLD, max_level=7)), shared_path / "a.h5"
    before = results_of(water)
    others = {
        "degree 0 and this run has degree 1": {"degree": 0},
        "the checkpoint's bed differs": {"bed": "x - 3"},
        "other roots": {"grid": square(2.0)},
    }
    for cause, changes in others.items():
        flood(WORLD, max_level=7, **changes).save_checkpoint(path)
        with pytest.raises(sfd.InputError, match=cause):
            water.load_checkpoint(path)
        assert results_of(water) == before
    sfd.save(path, water.grid)
    with pytest.raises(sfd.InputError, match="holds no state"):
        water.load_checkpoint(path)
    assert results_of(after(3, water)) == results_of(after(6, flood(WORLD, max_level=7)))
