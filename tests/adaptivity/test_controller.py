"""The controller, its levels and its margins, with a solver that holds one mean by cell."""

import itertools
import weakref

import numpy as np
import pytest
from helpers import gathered, jittered_square, randomly_adapted, square, stretch

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.adaptivity._margins import _DETOUR, with_margin
from samoa_fd.toolkit import (
    Controller,
    LevelRequest,
    ModalBasis,
    choose_levels,
    first_look,
    forest_of,
    level_range,
    spread_over_rings,
    transfer_modes,
)

LEVELS = 2, 9


class Spot:
    """Its indicator asks for the finest level within 0.1 of a place, and else the coarsest."""

    def __init__(self, level=5, **margin):
        self.place, self.margin, self.starts = np.array([0.3, 0.3]), margin, 0
        self.start(first_look(forest_of(square()), LEVELS, level))
        self.controller = Controller(lambda: self.forest, LEVELS)

    def distances(self):
        return np.hypot(*(self.forest.centres() - self.place).T)

    def request(self):
        margin = dict(self.margin)
        if "reach" in margin:
            margin["reach"] = np.full(self.forest.num_cells, margin["reach"])
        near = self.distances() < 0.1 + np.sqrt(self.forest.areas())
        return LevelRequest(np.where(near, LEVELS[1], LEVELS[0]), **margin)

    def start(self, forest):
        self.forest, self.starts = forest, self.starts + 1
        self.means = forest.centres()[:, :1, None].copy()

    def transfer(self, change):
        old = self.forest.carried(self.means, change.source)
        self.forest, self.means = change.forest, np.empty((change.forest.num_cells, 1, 1))
        transfer_modes(change, ModalBasis(0), old, self.means)

    def levels_within(self, least, most):
        chosen = (self.distances() >= least) & (self.distances() < most)
        return np.concatenate(self.forest.team.comm.allgather(self.forest.level[chosen]))

    def follows(self):
        fine, coarse = self.levels_within(0, 0.1), self.levels_within(0.6, 2)
        return (fine == LEVELS[1]).all() and len(fine) > 20 and coarse.max() <= 5


@pytest.mark.parametrize(
    ("given", "adapting", "fixed"),
    [
        ((None, None), (4, 10), (4, 10)),
        ((None, 7), (4, 7), (7, 7)),
        ((None, 2), (2, 2), (2, 2)),
        ((3, None), (3, 10), (3, 5)),
        ((12, None), (12, 12), (12, 12)),
        ((1, 20), (1, 20), (1, 20)),
    ],
)
def test_a_default_never_overrules_a_given_level(given, adapting, fixed):
    assert choose_levels(*given, (4, 10), adapts=True, present_level=5) == adapting
    assert choose_levels(*given, (4, 10), adapts=False, present_level=5) == fixed


@pytest.mark.parametrize(
    ("given", "name"), [((-1, None), "min"), ((1.5, 3), "min"), ((5, 4), "max"), ((0, 61), "max")]
)
def test_a_wrong_level_is_named(given, name):
    with pytest.raises(InputError, match=f"`{name}_level`"):
        choose_levels(*given, (4, 10), adapts=True)


def test_default_levels_follow_from_numbers_of_cells():
    forest = forest_of(square())
    assert level_range(forest, None, None, 2**15, True) == (8, 14)
    assert level_range(forest, None, None, 2**15, False) == (8, 8)
    assert level_range(forest, 3, None, 2**15, False) == (3, 3)


@pytest.mark.parallel([1, 2])
def test_fitting_goes_back_to_the_data_on_each_grid():
    spot = Spot()
    spot.controller.fit(spot.request, spot.start)
    assert spot.follows() and spot.starts > 1
    once = Spot()
    once.controller.fit(once.request, once.start, rounds=1)
    assert once.starts == 2


def test_fitting_ends_even_if_the_indicator_changes_its_mind_on_each_grid():
    spot = Spot()

    def request():
        return LevelRequest(np.full(spot.forest.num_cells, 3 + spot.starts % 2))

    spot.controller.fit(request, spot.start)
    assert (spot.forest.level == 4).all() and spot.starts <= 10


@pytest.mark.parallel([1, 2])
def test_rounds_follow_a_moving_spot_and_keep_the_integral():
    spot = Spot()
    spot.controller.fit_by_rounds(spot.request, spot.start, spot.transfer)
    assert spot.follows()
    spot.place = np.array([0.8, 0.8])
    for _ in range(8):
        spot.controller.adapt_by_rounds(spot.request, spot.transfer, 2)
    assert spot.follows()
    integral = spot.forest.team.total(spot.means.ravel() * spot.forest.areas())
    assert integral == pytest.approx(0.5, abs=1e-14)


@pytest.mark.parallel([1, 2])
def test_rounds_go_on_until_the_least_level_of_the_bounds_is_reached():
    free, forced = Spot(level=2), Spot(level=2, bounds=(6, 7))
    for spot in (free, forced):
        spot.controller.adapt_by_rounds(spot.request, spot.transfer, 1)
    assert free.levels_within(0, 2).max() == 3
    assert set(forced.levels_within(0, 2)) == {6}


@pytest.mark.parallel([1, 2])
def test_given_levels_are_reached_but_for_the_floor():
    spot = Spot(level=7)
    spot.controller.reach_by_rounds(
        np.full(spot.forest.num_cells, 2), spot.transfer, lambda: 7 * (spot.distances() < 0.1)
    )
    assert set(spot.levels_within(0, 0.1)) == {7} and spot.levels_within(0.6, 2).max() <= 4


def test_the_old_forest_is_freed_before_a_transfer_is_finished():
    spot, freed = Spot(), []

    def transfer(change):
        old = weakref.ref(spot.forest)
        spot.transfer(change)
        return lambda: freed.append(old() is None)

    spot.controller.adapt_by_rounds(spot.request, transfer, 2)
    assert freed == [True, True]


def test_a_grid_that_is_unneeded_or_too_large_changes_nothing():
    spot = Spot()
    assert not spot.controller.adapt(spot.request, spot.start, is_unneeded=lambda forest: True)
    assert not spot.controller.adapt(lambda: None, spot.start)
    greedy = Controller(lambda: spot.forest, LEVELS, bytes_per_cell=2**50)
    with pytest.raises(InputError, match="GB"):
        greedy.adapt(spot.request, spot.start)
    with pytest.raises(InputError, match="GB"):
        greedy.adapt_by_rounds(spot.request, spot.transfer, 1)
    assert spot.starts == 1 and spot.forest.num_cells == 64


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("margin", [{"rings": 4}, {"reach": 0.15}], ids=str)
def test_a_margin_widens_the_fine_part(margin):
    bare, wide = Spot(level=9), Spot(level=9, **margin)
    for spot in (bare, wide):
        assert spot.controller.adapt(spot.request, spot.start)
    assert bare.levels_within(0, 0.25).min() < 9 == wide.levels_within(0, 0.25).min()
    assert wide.levels_within(0.7, 2).max() < 9


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("rings", [1, 2, 5])
def test_rings_agree_with_a_search_by_corners(rings, rng):
    grid = randomly_adapted(SierpinskiGrid(jittered_square(3)).refined(3), rng, 3)
    expected = rng.integers(256, size=grid.num_cells, dtype=np.uint8)
    expected *= rng.random(grid.num_cells) < 0.02
    values = expected[stretch(grid)].copy()
    corners = gathered(grid, forest_of(grid).corners()) @ [1, 1j]
    touches = (abs(corners[:, None, :, None] - corners[None, :, None, :]) < 1e-12).any(axis=(2, 3))
    for _ in range(rings):
        expected = (touches * expected).max(axis=1)
    spread_over_rings(forest_of(grid), values, rings)
    assert np.array_equal(gathered(grid, values), expected) and len(set(expected)) > 1


@pytest.mark.parallel([1, 3])
def test_each_level_spreads_as_far_as_a_wave_travels_along_the_edges(rng):
    grid = randomly_adapted(SierpinskiGrid(jittered_square(3)).refined(3), rng, 3)
    forest, mine = forest_of(grid), stretch(grid)
    levels = rng.integers(1, 9, grid.num_cells) * (rng.random(grid.num_cells) < 0.03)
    reach = rng.uniform(0.05, 0.3, grid.num_cells)
    found = gathered(grid, with_margin(forest, levels[mine], 0, reach[mine] / _DETOUR))

    corners = gathered(grid, forest.corners())
    points, vertices = np.unique(corners.round(12).reshape(-1, 2), axis=0, return_inverse=True)
    vertices, times = vertices.reshape(-1, 3), np.full((len(points), len(points)), np.inf)
    for a, b in itertools.product(vertices.T, repeat=2):
        np.minimum.at(times, (a, b), np.hypot(*(points[a] - points[b]).T) / reach)
    for via in range(len(points)):  # Floyd and Warshall's method
        times = np.minimum(times, times[:, via, None] + times[via])
    is_near = (times <= 1)[vertices].any(axis=1)[:, vertices].any(axis=2)
    assert (found == (is_near * levels).max(axis=1)).all() and len(set(found)) > 3
