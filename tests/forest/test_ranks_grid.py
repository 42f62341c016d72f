"""Grids on several ranks, against the same grids in serial."""

import gc
import itertools
import math
import os
from collections import Counter, defaultdict

import firedrake as fd
import numpy as np
import pytest
from helpers import gathered, marks_on, mesh_from, randomly_adapted, square, stretch

from samoa_fd import InputError, LoadEstimator, SierpinskiGrid, migrate
from samoa_fd.grid._dag import plex_of
from samoa_fd.parallel._team import Team, team_of
from samoa_fd.toolkit import forest_of, function_on

WORLD, ALONE = fd.COMM_WORLD, fd.COMM_SELF
ring = np.arange(12) * np.pi / 6
SHAPES = {
    "square": lambda comm: square(comm=comm),
    "blocks": lambda comm: SierpinskiGrid.rectangle(3, 2, 3.0, 1.0, comm=comm),
    "disk": lambda comm: SierpinskiGrid(fd.UnitDiskMesh(1, comm=comm)),
    "fan": lambda comm: SierpinskiGrid(
        mesh_from(
            [(0, 0), *zip(np.cos(ring), np.sin(ring), strict=True)],
            [(0, 1 + k, 1 + (k + 1) % 12)[:: (-1) ** k] for k in range(12)],
            comm,
        )
    ),
    "bow tie and a piece apart": lambda comm: SierpinskiGrid(
        mesh_from(
            [(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1), (3, 0), (4, 0), (3, 1)],
            [(0, 1, 2), (0, 3, 4), (5, 6, 7)],
            comm,
        )
    ),
    "slit": lambda comm: SierpinskiGrid(
        mesh_from(
            [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)],
            [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)],
            comm,
        )
    ),
}


def weights_on(grid, values):
    return function_on(grid, np.asarray(values, float)[stretch(grid), None], "weights")


def true_sharing(distributed, serial):
    """The ranks at each edge and at each vertex, from the serial grid."""
    forest = forest_of(serial)
    owner = forest_of(distributed).offsets.searchsorted(np.arange(serial.num_cells), "right") - 1
    found = defaultdict(set), defaultdict(set)
    for ranks, table in zip(found, (forest.cell_edges, forest.cell_vertices), strict=True):
        for rank, numbers in zip(owner.tolist(), table.tolist(), strict=True):
            for number in numbers:
                ranks[number].add(rank)
    return [[each for each in ranks.values() if len(each) > 1] for ranks in found]


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_random_adaptation_and_repartitioning_give_the_serial_grid(shape, rng):
    start = distributed = SHAPES[shape](WORLD)
    serial = SHAPES[shape](ALONE)
    for _ in range(10):
        odds = (
            [0.1, 0.2, 0.1, 0.4, 0.2] if serial.num_cells < 150 else [0.6, 0.35, 0.02, 0.02, 0.01]
        )
        steps = rng.choice([-3, -1, 0, 1, 3], serial.num_cells, p=odds)
        distributed, serial = (
            grid.adapted(marks_on(grid, steps)) for grid in (distributed, serial)
        )
        distributed = distributed.balanced(
            weights_on(distributed, rng.random(serial.num_cells) ** 40)
        )
        distributed.check()
        assert distributed.checksum() == serial.checksum()
        assert np.array_equal(
            gathered(distributed, forest_of(distributed).corners()), forest_of(serial).corners()
        )
        counts, (edges, vertices) = distributed.statistics(), true_sharing(distributed, serial)
        assert counts == serial.statistics()
        pairs = [pair for each in vertices for pair in itertools.combinations(sorted(each), 2)]
        assert (counts.shared_edges, counts.shared_vertices) == (len(edges), len(vertices))
        assert counts.vertex_links == len(pairs)
        assert counts.longest_border == max(Counter(map(frozenset, edges)).values(), default=0)
        assert counts.neighbours == max(Counter(itertools.chain(*set(pairs))).values(), default=0)
    assert distributed.adapted(marks_on(distributed, -99)).checksum() == start.checksum()


@pytest.mark.parallel([2, 3])
def test_shared_edges_and_vertices_are_within_the_bounds_for_a_planar_partition(rng):
    """N ranks with borders of at most w edges share at most 3 w N edges.

    With at most D cells at a vertex, they have at most (3 w + D²) N vertex links (the sam(oa)²
    notes, theorems 5.12 and 5.14).
    """
    grid = square().refined(5)
    for _ in range(4):
        grid = randomly_adapted(grid, rng, 1)
        counts = grid.statistics()
        assert 0 < counts.shared_edges <= 3 * counts.longest_border * counts.ranks
        # At most 8 cells meet at a vertex of a bisected square.
        assert 0 < counts.vertex_links <= (3 * counts.longest_border + 8**2) * counts.ranks


@pytest.mark.parallel([2, 3])
def test_sixty_levels_at_a_rank_border():
    grids = [square(comm=comm).refined(2) for comm in (WORLD, ALONE)]
    for _ in range(29):
        at_centre = (forest_of(grids[1]).corners() == 0.5).all(axis=2).any(axis=1)
        forests = [forest_of(grid) for grid in grids]
        grids = [
            SierpinskiGrid._of(forest.with_levels(forest.level + 2 * at_centre[stretch(grid)]))
            for grid, forest in zip(grids, forests, strict=True)
        ]
    grids[0].check()
    assert grids[0].statistics().max_level == 60 and grids[0].checksum() == grids[1].checksum()


@pytest.mark.parallel([2, 3])
def test_adapted_grids_are_balanced_and_weights_move_the_cuts(rng):
    grid = square().refined(8)
    grid = grid.adapted(marks_on(grid, np.where(np.arange(512) < 70, 5, -2)))
    assert grid.statistics().imbalance < 0.01
    weights = 1 + 9 * (np.arange(grid.num_cells) < 500)
    heavy = grid.balanced(weights_on(grid, weights))
    loads = np.array(WORLD.allgather(weights[stretch(heavy)].sum()))
    assert loads.max() / loads.mean() < 1.01 and heavy.statistics().imbalance > 0.1
    assert heavy.balanced().statistics().imbalance < 0.01


@pytest.mark.parallel([1, 2, 3])
def test_fields_move_along_to_a_balanced_grid(rng):
    grid = randomly_adapted(square().refined(4), rng, 2)
    other = grid.balanced(weights_on(grid, np.arange(grid.num_cells) ** 3))

    def fields(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        both = fd.Function(fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "CG", 3))
        both.sub(0).interpolate(fd.as_vector([fd.sin(3 * y), x * y]))
        both.sub(1).interpolate(fd.exp(x - y))
        return both

    difference = migrate(fields(grid.mesh), other) - fields(other.mesh)
    assert fd.assemble(fd.inner(difference, difference) * fd.dx) < 1e-26


def integrals(mesh):
    """Numbers that need a valid halo: facet terms, and solves in four kinds of space."""
    x, y = fd.SpatialCoordinate(mesh)
    wave = fd.sin(5 * x + 3 * y * y)
    found = [fd.assemble(wave * measure(domain=mesh)) for measure in (fd.dx, fd.ds, fd.dS)]
    jumps = fd.jump(fd.Function(fd.FunctionSpace(mesh, "DG", 1)).interpolate(wave))
    found.append(fd.assemble(jumps**2 * fd.dS))
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    for family, degree in (("CG", 3), ("BDM", 2), ("N1curl", 1)):
        space = fd.FunctionSpace(mesh, family, degree)
        u, v = fd.Function(space), fd.TestFunction(space)
        source = wave if family == "CG" else fd.as_vector([wave, x])
        form = (fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u - source, v)) * fd.dx
        fd.solve(form == 0, u, fd.DirichletBC(space, 0, 1), solver_parameters=direct)
        found += [space.dim(), fd.norm(u)]
    return found


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("rounds", [0, 5])  # two triangles leave a rank empty
def test_the_mesh_has_our_partition_and_gives_the_answers_of_one_rank(rounds):
    distributed, serial = (
        randomly_adapted(square(comm=comm).refined(rounds), np.random.default_rng(1), rounds)
        for comm in (WORLD, ALONE)
    )
    assert integrals(distributed.mesh) == pytest.approx(integrals(serial.mesh), rel=1e-10)
    centres = fd.Function(fd.VectorFunctionSpace(distributed.mesh, "DG", 0))
    owned = centres.interpolate(fd.SpatialCoordinate(distributed.mesh)).dat.data_ro
    ours = forest_of(distributed).corners().mean(axis=1)
    assert sorted(owned.round(9).tolist()) == sorted(ours.round(9).tolist())


@pytest.mark.parallel([1, 2, 3])
def test_firedrakes_own_tools_take_the_mesh(rng, shared_path):
    mesh = randomly_adapted(square().refined(4), rng, 2).mesh
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 3), name="u").interpolate(x * x * y)
    assert fd.PointEvaluator(mesh, [(0.3, 0.7)]).evaluate(u) == pytest.approx([0.063])
    with fd.CheckpointFile(str(shared_path / "theirs.h5"), "w") as file:
        file.save_function(u)
    with fd.CheckpointFile(str(shared_path / "theirs.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(), "u")
    fine = fd.Function(fd.FunctionSpace(fd.MeshHierarchy(mesh, 1)[1], "CG", 3))
    coarse = fd.mg.utils.get_level(fine.function_space().mesh())[0][0]
    fd.prolong(fd.Function(u.function_space().reconstruct(mesh=coarse), val=u.dat), fine)
    for each in (loaded, fine):
        x, y = fd.SpatialCoordinate(each.function_space().mesh())
        assert fd.errornorm(x * x * y, each) < 1e-13


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize(
    ("value", "call", "cause"),
    [
        (np.nan, "adapted", "1 of the marks are NaN"),
        (0.5, "adapted", "whole numbers"),
        (99, "adapted", "limit"),
        (-1, "balanced", "negative"),
    ],
)
def test_a_bad_value_on_the_last_rank_is_an_error_on_all(value, call, cause):
    grid = square().refined(4)
    with pytest.raises(InputError, match=cause):
        getattr(grid, call)(marks_on(grid, [0] * 31 + [value]))


@pytest.mark.parallel(2)
def test_3000_adaptations_leak_no_handles_while_one_rank_collects_garbage():
    def handles():
        probe = WORLD.Dup()
        number = probe.py2f()  # the lowest that is free
        probe.Free()
        return np.array([number, len(os.listdir("/proc/self/fd"))])

    grid = square().refined(2)
    for cycle in range(3000):
        steps = (-1) ** cycle
        if cycle % 10 == 0:
            grid = grid.adapted(marks_on(grid, steps))
        else:
            forest = forest_of(grid)
            grid = SierpinskiGrid._of(forest.with_levels(forest.level.astype(int) + steps))
        if WORLD.rank == 0 and cycle % 250 == 0:
            gc.collect()
        if cycle == 100:
            early = handles()
    assert grid.num_cells == 8 and (handles() <= early + 5).all()


@pytest.mark.parallel(2)
def test_meshes_that_one_rank_builds_alone_leave_the_others_in_step():
    for _ in range(12):
        for _ in range(3 * WORLD.rank):
            assert square(comm=ALONE).mesh.comm.size == 1
        assert fd.assemble(1 * fd.dx(square().refined(1).mesh)) == pytest.approx(1)


@pytest.mark.parallel([2, 3])
def test_adapting_sends_no_rank_more_than_a_few_numbers_for_each_rank(monkeypatch):
    """Cell data goes from rank to rank only; what all ranks get stays tiny."""
    sizes = []
    for name in ("gather", "_reduced"):
        method = getattr(Team, name)
        monkeypatch.setattr(
            Team, name, lambda *a, method=method: sizes.append(np.size(a[1])) or method(*a)
        )
    forest = forest_of(square().refined(10))
    finer = forest.with_levels(forest.level + np.where(forest.root == 0, 3, -3))
    assert finer.offsets[-1] > 8000 and max(sizes) <= 68


@pytest.mark.parallel([1, 2, 3])
def test_sums_and_order_statistics_do_not_depend_on_the_ranks(rng):
    team = team_of(WORLD)
    values = rng.normal(size=999) * 10.0 ** rng.integers(-200, 200, 999)
    for some in (values, np.r_[values, -values, 3e-300], -np.abs(values), np.zeros(0)):
        total = team.total(some[team.rank :: team.size])
        assert total == team_of(ALONE).total(some[::-1])
        assert total == pytest.approx(math.fsum(some), rel=3e-16, abs=0)
    assert np.isnan(team.total(np.array([np.inf] * (team.rank == 0))))
    for n in (0, 400, 998):
        assert team.nth_smallest(values[team.rank :: team.size], n) == np.sort(values)[n]


def test_the_load_estimator_finds_the_coefficients_of_measured_times(rng):
    cells, edges = rng.uniform(1e3, 1e5, 30), rng.uniform(1e2, 1e4, 30)
    true = LoadEstimator(2e-8, 3e-7, 1e-3)
    fitted = LoadEstimator.fit(cells, edges, true(cells, edges) * rng.normal(1, 0.01, 30))
    assert vars(fitted) == pytest.approx(vars(true), rel=0.06)
    for bad in ([1, 2], [1, 2, 0], [1, 2, np.nan]):
        with pytest.raises(InputError, match="a fit needs"):
            LoadEstimator.fit([1, 2, 3], [1, 1, 1], bad)
    with pytest.raises(InputError, match="none below 0"):
        LoadEstimator(1, -1)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("rounds", [0, 4])
def test_the_mesh_has_the_labels_that_firedrake_would_give_it(rounds, rng):
    grid = randomly_adapted(square().refined(rounds), rng, rounds)
    ours, plex = grid.mesh.topology, plex_of(forest_of(grid))[0]
    theirs = fd.Mesh(plex, reorder=False, distribution_parameters={"partition": False}).topology

    def labelled(dm, name):
        return sorted(dm.getStratumIS(name, 1).indices) if dm.getStratumSize(name, 1) else []

    for name in (
        "exterior_facets",
        "interior_facets",
        "Face Sets",
        "pyop2_core",
        "pyop2_owned",
        "pyop2_ghost",
    ):
        assert labelled(ours.topology_dm, name) == labelled(theirs.topology_dm, name), name
    assert np.array_equal(ours._entity_classes, theirs._entity_classes)
    assert np.array_equal(ours.cell_closure[:, 6], theirs.cell_closure[:, 6])
    assert ours.interior_facets.set.sizes == theirs.interior_facets.set.sizes
