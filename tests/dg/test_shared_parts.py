"""Runge-Kutta methods, the vertex-based limiter and the transfer of modes."""

import numpy as np
import pytest
from helpers import gathered, jittered_square, randomly_adapted, stretch

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.toolkit import ModalBasis, forest_of, slope_factors, ssp_stages, transfer_modes


def step(stages, rate, u0, time, dt):
    """As the docstring of `ssp_stages` says. Also gives the step by the stages' weights."""
    u = blended = by_weights = u0
    for stage in stages:
        earlier = u0 + stage.extrapolation * (blended - u0)
        slope = rate(u, time + stage.start * dt)
        u = stage.keep * earlier + stage.share * (u + stage.length * dt * slope)
        blended, by_weights = u if stage.keep else blended, by_weights + stage.weight * dt * slope
    return u, by_weights


@pytest.mark.parametrize(("count", "order"), [(1, 1), (2, 2), (3, 3), (4, 3), (10, 4)])
def test_each_method_has_its_order(count, order):
    stages, errors = ssp_stages(count, order), []
    for steps in (40, 80):
        u = 1.0
        for n in range(steps):
            u, by_weights = step(stages, lambda u, t: -np.cos(t) * u**2, u, n / steps, 1 / steps)
            assert by_weights == pytest.approx(u, abs=1e-14)
        errors.append(abs(u - 1 / (1 + np.sin(1))))
    assert len(stages) == count
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_method_that_there_is_not_is_refused():
    with pytest.raises(InputError, match="4 stages and order 4"):
        ssp_stages(4, 4)


@pytest.fixture
def grid(rng):
    return randomly_adapted(SierpinskiGrid(jittered_square(3)).refined(2), rng, 3)


@pytest.mark.parallel([1, 3])
def test_slopes_are_limited_as_far_as_needed_and_no_further(grid, rng):
    means, departures = rng.normal(size=grid.num_cells), rng.normal(size=(grid.num_cells, 3)) / 2
    departures[::7] = 0
    own = stretch(grid)
    factors = gathered(grid, slope_factors(forest_of(grid), means[own], departures[own]))
    corners = gathered(grid, forest_of(grid).corners()) @ [1, 1j]
    for cell, factor in enumerate(factors):
        expected = 1.0
        for corner, departure in zip(corners[cell], departures[cell], strict=True):
            around = means[(abs(corners - corner) < 1e-12).any(axis=1)] - means[cell]
            if departure:
                expected = min(expected, max(around / departure))
        assert factor == pytest.approx(expected, abs=1e-15)
    assert 0.1 < np.mean(factors < 1) < 0.9


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_the_transfer_keeps_polynomials_and_the_integral_of_anything(degree, grid, rng):
    basis = ModalBasis(degree)

    def polynomial_on(forest):
        return basis.project((1 + basis.sample_points(forest.corners()) @ [1, -2]) ** degree).T

    forest = forest_of(grid)
    change = forest.adaptation(
        rng.choice([-1] * 9 + [1], grid.num_cells)[stretch(grid)].astype("i1")
    )
    noise = rng.normal(size=(grid.num_cells, basis.modes))[stretch(grid)]
    old = forest.carried(np.stack([polynomial_on(forest), noise], axis=1), change.source)
    new = np.empty((change.forest.num_cells, 2, basis.modes))
    transfer_modes(change, basis, old, new)
    gains = gathered(grid, change.forest.level.astype(int) - change.source.level[change.origin])
    assert {-1, 0, 1} <= set(gains)
    assert new[:, 0] == pytest.approx(polynomial_on(change.forest), abs=1e-12)
    integral = forest.team.total(new[:, 1, 0] * change.forest.areas())
    assert integral == pytest.approx(forest.team.total(noise[:, 0] * forest.areas()), abs=1e-14)
    with pytest.raises(ValueError, match="new has the shape"):
        transfer_modes(change, basis, old, new[:-1])
