import math

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, gathered, jittered_square, marks_on, square
from hypothesis import given, settings
from hypothesis import strategies as st

import samoa_fd as sfd
from samoa_fd import marking
from samoa_fd.toolkit import numbering_of


def read(grid, marks):
    return gathered(grid, numbering_of(grid).read(marks)[:, 0])


def by_sorting(values, x, y, theta, fraction, coarsen):
    """Each strategy's marks, from a list of all cells."""
    order, count = np.lexsort((y, x, -values)), len(values)
    place = np.argsort(order)
    before = np.append(0, np.cumsum(values[order] ** 2))

    def bulk(share):
        return place < np.searchsorted(before, share * before[-1] * (1 - 1e-12))

    cases = {
        marking.doerfler: (theta, bulk(theta), ~bulk(1 - coarsen) & (coarsen > 0)),
        marking.maximum: (theta, values >= theta * values.max(), values < coarsen * values.max()),
        marking.fixed_number: (
            fraction,
            place < math.ceil(fraction * count),
            place >= count - math.floor(coarsen * count),
        ),
        marking.threshold: (3, values > 3, values < coarsen),
    }
    return {
        strategy: (first, np.where(up, 1, -1 * down))
        for strategy, (first, up, down) in cases.items()
    }


@pytest.mark.parallel([1, 2, 3])
@settings(max_examples=15)
@given(
    seed=st.integers(0, 999),
    distinct_values=st.sampled_from([1, 2, 5, 10**6]),
    shares=st.tuples(*[st.sampled_from([0.125, 0.25, 0.5, 0.875, 1])] * 2),
    coarsen=st.sampled_from([0, 0.0625, 0.5]),
)
def test_marks_are_those_of_a_sorted_list_whatever_the_ties_and_rounding(
    seed, distinct_values, shares, coarsen
):
    grid, rng = square().refined(5), np.random.default_rng(seed)
    values = 1.0 + rng.integers(0, distinct_values, grid.num_cells)
    rounded = values * (1 + 1e-13 * fd.COMM_WORLD.size * rng.normal(size=len(values)))
    x, y = (gathered(grid, each).round(12) for each in centres(grid))
    for strategy, (first, expected) in by_sorting(values, x, y, *shares, coarsen).items():
        marks = strategy(marks_on(grid, rounded), first, coarsen=coarsen)
        assert (read(grid, marks) == expected).all(), strategy.__name__


@pytest.mark.parallel([1, 2, 3])
def test_more_cells_than_are_sorted_get_the_same_marks(rng):
    grid = square(centred=True).refined(13)
    x, y = (gathered(grid, each).round(12) for each in centres(grid))
    size = grid.num_cells
    decades, levels = 10 ** rng.uniform(-150, 3, size), rng.integers(0, 3, size) * 1.0
    for values in (np.ones(size), levels, decades, decades * (x > 0.4), 1 + rng.random(size) / 10):
        for strategy, (first, expected) in by_sorting(values, x, y, 0.6, 0.3, 0.125).items():
            marks = strategy(marks_on(grid, values), first, coarsen=0.125)
            assert (read(grid, marks) == expected).all(), strategy.__name__


@pytest.mark.parallel([1, 2, 3])
def test_firedrakes_own_meshes_get_the_same_marks_on_any_ranks_and_refine():
    def marked_centres(comm):
        mesh = fd.UnitSquareMesh(6, 6, diagonal="crossed", comm=comm)
        x, y = fd.SpatialCoordinate(mesh)
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.cos(2 * np.pi * x) * y)
        marks = marking.doerfler(sfd.kelly_indicator(u), 0.3, smoothing=1)
        budget = marking.fixed_number(sfd.kelly_indicator(u), 0.9, max_cells=300)
        assert 144 < fd.FunctionSpace(mesh.refine_marked_elements(budget), "DG", 0).dim() <= 300
        return [fd.assemble(marks * each * fd.dx) for each in (1, x, y, x * y)]

    assert marked_centres(fd.COMM_WORLD) == pytest.approx(marked_centres(fd.COMM_SELF), 1e-12)


@pytest.mark.parallel([1, 3])
def test_smoothing_adds_the_cells_around_a_marked_ones_vertices():
    grid = square().refined(6)
    values = np.arange(grid.num_cells) == 43
    corners = gathered(grid, sfd.toolkit.forest_of(grid).corners()) @ [1, 1j]
    expected = values
    for layers in (1, 2):
        expected = np.isin(corners, corners[expected]).any(axis=1)
        marks = marking.threshold(marks_on(grid, values), 0.5, coarsen=0.5, smoothing=layers)
        assert (read(grid, marks) == 2 * expected - 1).all()


@pytest.mark.parallel([1, 2])
def test_max_cells_includes_the_closure_and_is_nearly_reached(rng):
    grid = sfd.SierpinskiGrid(jittered_square(6)).refined(2)
    eta, count = marks_on(grid, rng.random(grid.num_cells)), grid.num_cells
    for budget in (count + 40, count + 200):
        marks = marking.doerfler(eta, 0.95, max_cells=budget, smoothing=1)
        assert budget - 40 < grid.adapted(marks).num_cells <= budget
    marks = read(grid, marking.doerfler(eta, 0.5, coarsen=0.001, max_cells=count - 100))
    assert marks.max() == 0 and (marks < 0).sum() == 200


@pytest.mark.parallel([1, 3])
def test_an_exact_solution_and_ranks_without_cells():
    grid = square()
    for strategy in (marking.doerfler, marking.maximum, marking.threshold):
        assert read(grid, strategy(marks_on(grid, 0), 0.5, coarsen=0.1)).tolist() == [-1, -1]
        assert read(grid, strategy(marks_on(grid, [0.2, 1]), 0.5)).tolist() == [0, 1]


@pytest.mark.parallel([1, 2])
def test_bad_arguments_are_refused_on_all_ranks():
    grid = square()
    eta = marks_on(grid, 1)
    for call, cause in [
        (lambda: marking.doerfler(marks_on(grid, [1, np.nan])), "NaN"),
        (lambda: marking.maximum(marks_on(grid, [-1, 1])), "negative"),
        (lambda: marking.doerfler(eta, 50), "theta"),
        (lambda: marking.fixed_number(eta, 0.1, coarsen=-1), "coarsen"),
        (lambda: marking.threshold(eta, 1, coarsen=2), "coarsen"),
        (lambda: marking.threshold(eta, 1, max_cells=0), "max_cells"),
        (lambda: marking.threshold(eta, 1, smoothing=0.5), "smoothing"),
        (lambda: marking.doerfler(fd.Function(fd.FunctionSpace(grid.mesh, "CG", 1))), "DG0"),
    ]:
        with pytest.raises(sfd.InputError, match=cause):
            call()
