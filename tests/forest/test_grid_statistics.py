"""The counts of docs/grid.md, on random grids."""

import itertools

import numpy as np
import pytest
import reference_grid
from helpers import jittered_square, mesh_from, randomly_adapted, square

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import forest_of

CONTINUOUS = {
    "triangle": lambda: SierpinskiGrid(mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])),
    "square": square,
    "4 by 4": lambda: SierpinskiGrid.rectangle(4, 4, 1, 1),
}
DISCONTINUOUS = {
    "5 by 3": lambda: SierpinskiGrid.rectangle(5, 3, 5, 3),
    "jittered": lambda: SierpinskiGrid(jittered_square(4)),
}


def random_grid(name, seed):
    return randomly_adapted(
        (CONTINUOUS | DISCONTINUOUS)[name]().refined(2), np.random.default_rng(seed), 6
    )


def test_counts_of_two_roots_bisected_sixteen_times_are_those_of_samoa():
    s = square().refined(16).statistics()
    assert (s.cells, s.crossed_edges, s.colour_edges) == (131_072, 131_071, 65_025)
    assert s.boundary_edges == 1_024


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", CONTINUOUS | DISCONTINUOUS)
def test_relations_that_hold_on_every_disc(name, seed):
    s = random_grid(name, seed).statistics()
    assert s.boundary_vertices <= s.boundary_edges
    assert 2 * s.edges == 3 * s.cells + s.boundary_edges
    assert 2 * s.inner_edges == 3 * s.cells - s.boundary_edges
    assert 2 * s.vertices == s.cells + s.boundary_edges + 2
    assert 2 * s.inner_vertices == s.cells + s.boundary_edges - 2 * s.boundary_vertices + 2
    assert s.boundary_edges <= s.cells + 2
    assert s.crossed_edges <= s.cells - 1
    assert 2 * s.inner_vertices <= s.cells + 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", CONTINUOUS)
def test_relations_that_hold_where_the_curve_is_continuous(name, seed):
    grid = random_grid(name, seed)
    s, corners = grid.statistics(), forest_of(grid).corners().tolist()
    cells = [reference_grid.Triangle((), *map(tuple, each)) for each in corners]
    assert all(a.leave == b.entry for a, b in itertools.pairwise(cells))
    assert (s.curve_pieces, s.crossed_edges) == (1, s.cells - 1)
    assert s.colour_edges == s.inner_vertices == (s.cells - s.boundary_edges + 2) / 2
    assert (s.left_stack_size, s.right_stack_size) == reference_grid.stack_sizes(cells)


def test_colour_edges_pass_half_the_cells_only_where_the_curve_jumps():
    s = SierpinskiGrid(jittered_square(24)).statistics()
    assert s.curve_pieces > 1
    assert 2 * s.colour_edges > s.cells
    assert 2 * s.crossed_edges > s.cells  # yet most cells share an edge with the next


@pytest.mark.parametrize("level", [4, 6, 8, 10])
def test_stacks_do_not_bound_the_boundary(level):
    s = CONTINUOUS["triangle"]().refined(level).statistics()
    side = 2 ** (level // 2)
    edges, stacks = zip(
        *sorted(
            [
                (s.left_boundary_edges, s.left_stack_size),
                (s.right_boundary_edges, s.right_stack_size),
            ]
        ),
        strict=True,
    )
    assert edges == (side, 2 * side)
    assert edges[1] > 2 * stacks[1]
    assert max(s.left_boundary_vertices, s.right_boundary_vertices) >= 2 * stacks[1]
    assert s.left_boundary_vertices + s.right_boundary_vertices >= s.boundary_vertices


def test_pieces_that_touch_at_a_point_break_the_bound_on_boundary_edges():
    mesh = mesh_from([(0, 0), (1, 0), (1, 1), (2, 1), (2, 2)], [(0, 1, 2), (2, 3, 4)])
    s = SierpinskiGrid(mesh).statistics()
    assert s.boundary_edges > s.cells + 2
    assert s.boundary_vertices < s.boundary_edges
