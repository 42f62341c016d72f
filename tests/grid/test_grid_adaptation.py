import gc
import weakref
from dataclasses import fields, replace

import firedrake as fd
import numpy as np
import pytest
import reference_grid
from helpers import centres, jittered_square, marks_on, mesh_from, randomly_adapted, square

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.forest._forest import of_leaves
from samoa_fd.toolkit import Forest, forest_of, with_forest


def fan():
    angles = np.arange(6) * np.pi / 3
    points = [(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)]
    return mesh_from(points, [(0, 1 + k, 1 + (k + 1) % 6) for k in range(6)])


def tied_fan():
    """Every spoke has length 5 exactly, and is a longest edge of two triangles."""
    quarter = [(5, 0), (4, 3), (3, 4)]
    rim = [p for turn in range(4) for p in (np.array(quarter) @ [1, 1j] * 1j**turn)]
    points = [(0, 0), *[(round(p.real), round(p.imag)) for p in rim]]
    return mesh_from(points, [(0, 1 + k, 1 + (k + 1) % 12) for k in range(12)])


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
RING = [(0, 0), (3, 0), (3, 3), (0, 3), (1, 1), (2, 1), (2, 2), (1, 2)]
MESHES = {
    "one triangle": lambda: mesh_from(SQUARE[:3], [(0, 1, 2)]),
    "mixed orientations": lambda: mesh_from(SQUARE, [(0, 1, 2), (0, 3, 2)]),
    "equilateral fan": fan,
    "tied fan": tied_fan,
    "two pieces": lambda: mesh_from([*SQUARE, (5, 0), (6, 0)], [(0, 1, 3), (2, 4, 5)]),
    "touching pieces": lambda: mesh_from([*SQUARE[:3], (2, 1), (2, 2)], [(0, 1, 2), (2, 3, 4)]),
    "hole": lambda: mesh_from(
        RING,
        [
            t
            for k in range(4)
            for t in ((k, (k + 1) % 4, 4 + k), ((k + 1) % 4, 4 + (k + 1) % 4, 4 + k))
        ],
    ),
    "jittered": lambda: jittered_square(3),
}


@pytest.mark.parametrize("name", MESHES)
def test_matches_the_recursive_reference_and_returns_to_the_roots(name, rng):
    start = grid = SierpinskiGrid(MESHES[name]())
    leaves = roots = [
        reference_grid.Triangle((index,), *map(tuple, corners))
        for index, corners in enumerate(forest_of(grid).corners().tolist())
    ]
    for _ in range(7):
        bias = -1 if grid.num_cells > 120 else 0
        steps = rng.choice([-3, -2, -1, 0, 1, 2], grid.num_cells) + bias
        wanted = {leaf.name: leaf.level + step for leaf, step in zip(leaves, steps, strict=True)}
        grid, leaves = grid.adapted(marks_on(grid, steps)), reference_grid.adapted(roots, wanted)
        grid.check()
        assert np.array_equal(forest_of(grid).corners(), [leaf.corners for leaf in leaves])
    assert grid.adapted(marks_on(grid, -99)).checksum() == start.checksum()


@pytest.mark.parametrize("seed", range(5))
def test_larger_random_grids_keep_their_area_and_return_to_the_roots(seed):
    start = SierpinskiGrid(jittered_square(6, seed))
    grid = randomly_adapted(start, np.random.default_rng(seed), 10)
    grid.check()
    assert grid.num_cells > 5 * start.num_cells
    assert fd.assemble(1 * fd.dx(grid.mesh)) == pytest.approx(1, rel=1e-12)
    assert fd.assemble(1 * fd.ds(grid.mesh)) == pytest.approx(4, rel=1e-12)
    assert grid.adapted(marks_on(grid, -99)).checksum() == start.checksum()


def test_sixty_levels_at_a_point_far_from_the_origin():
    start = grid = SierpinskiGrid.rectangle(1, 1, 1e3, 1e3, origin=(5e5, 6e6))
    while grid.statistics().max_level < 60:
        x, y = centres(grid)
        distance = np.hypot(x - 500_333.3, y - 6_000_777.7)
        grid = grid.adapted(marks_on(grid, distance == distance.min()), max_level=60)
    grid.check()
    with pytest.raises(InputError, match="limit of 60"):
        grid.refined(1)
    assert grid.adapted(marks_on(grid, -61)).checksum() == start.checksum()


def test_a_patch_merges_only_if_all_of_it_is_marked():
    before = square().refined(4)
    after = before.adapted(marks_on(before, np.arange(before.num_cells) == 4))
    patch = np.flatnonzero(forest_of(after).level == 5)
    assert len(patch) == 4
    part = np.isin(np.arange(after.num_cells), patch[:3])
    assert after.adapted(marks_on(after, -1 * part)).checksum() == after.checksum()
    whole = np.isin(np.arange(after.num_cells), patch)
    assert after.adapted(marks_on(after, -1 * whole)).checksum() == before.checksum()


def test_two_sets_of_marks_give_two_grids_and_leave_the_first_alone():
    grid = square().refined(4)
    checksum, (x, y) = grid.checksum(), centres(grid)
    west, south = grid.adapted(marks_on(grid, x < 0.3)), grid.adapted(marks_on(grid, y < 0.3))
    assert west.num_cells == south.num_cells
    assert len({checksum, west.checksum(), south.checksum()}) == 3
    assert grid.checksum() == checksum


def test_levels_limit_the_marks_but_move_no_unmarked_cell():
    grid = square().refined(4)
    assert grid.adapted(marks_on(grid, 9), max_level=6).checksum() == grid.refined(2).checksum()
    assert grid.adapted(marks_on(grid, -9), min_level=3).num_cells == 16
    assert grid.adapted(marks_on(grid, 0), max_level=2).checksum() == grid.checksum()
    assert grid.adapted(marks_on(grid, -1), min_level=7).checksum() == grid.checksum()


def test_checksum_does_not_depend_on_how_the_mesh_is_numbered(rng):
    forest = forest_of(SierpinskiGrid(jittered_square(4)))
    order = rng.permutation(len(forest.points))
    triangles = rng.permuted(rng.permutation(np.argsort(order)[forest.cell_vertices]), axis=1)
    shuffled = SierpinskiGrid(mesh_from(forest.points[order], triangles))
    assert shuffled.checksum() == SierpinskiGrid(jittered_square(4)).checksum()
    assert shuffled.checksum() != SierpinskiGrid(jittered_square(4, seed=1)).checksum()


def test_a_grid_does_not_keep_its_predecessor_alive():
    grid = square().refined(2)
    earlier = [weakref.ref(each) for each in (grid, grid.mesh, forest_of(grid))]
    grid = grid.adapted(marks_on(grid, 1))
    gc.collect()
    assert [reference() for reference in earlier] == [None] * 3


@pytest.mark.parametrize("array", [f.name for f in fields(Forest) if f.type == "np.ndarray"])
def test_check_notices_damage_to_each_array(array):
    grid = square().refined(4)
    damaged = getattr(forest_of(grid), array).copy()
    damaged.flat[5] += 2**60 if array == "path" else 1
    with pytest.raises(RuntimeError, match="broken"):
        with_forest(grid, replace(forest_of(grid), **{array: damaged})).check()


@pytest.mark.parametrize("name", MESHES)
def test_adapting_numbers_vertices_and_edges_as_a_forest_built_from_its_leaves_does(name, rng):
    forest = forest_of(SierpinskiGrid(MESHES[name]()).refined(8))
    for share in (0.002, 0.3, 0.02, 0.002):
        marks = rng.choice([1, -1, 0], forest.num_cells, p=[share, 0.6, 0.4 - share])
        forest = (forest.adapted_once(marks.astype(np.int8)) or [forest])[0]
        fresh = of_leaves(forest.roots, forest.team, forest.root, forest.path, forest.level)
        for key, array in fresh._arrays().items():
            assert np.array_equal(array, forest._arrays()[key]), key
