"""Labels on a grid's mesh follow to the grids made from it, and cover exactly what they did."""

import firedrake as fd
import numpy as np
import pytest
from helpers import centres, jittered_square, long, marks_on, randomly_adapted, square

import samoa_fd as sfd
from samoa_fd.grid._mesh_state import require_label_follows
from samoa_fd.toolkit import forest_of, with_forest

CELLS, FACETS = "Cell Sets", "Face Sets"
VERTEX, EDGE, CELL = range(3)


def positions(mesh, point):
    """The coordinates of the vertices of a point of the plex."""
    plex = mesh.topology_dm
    first, stop = plex.getDepthStratum(0)
    vertices = [p - first for p in plex.getTransitiveClosure(point)[0] if first <= p < stop]
    return plex.getCoordinatesLocal().array_r.reshape(-1, 2)[vertices]


def mark(mesh, name, value, depth, where):
    plex = mesh.topology_dm
    if not plex.hasLabel(name):
        plex.createLabel(name)
    for point in range(*plex.getDepthStratum(depth)):
        if where(*positions(mesh, point).mean(axis=0)):
            plex.setLabelValue(name, point, value)


def measure(mesh, name, value, depth):
    """The count, length or area of a stratum's points of one dimension, and its first moments."""
    plex, total = mesh.topology_dm, np.zeros(3)
    is_there = plex.hasLabel(name) and plex.getStratumSize(name, value)
    points = set(plex.getStratumIS(name, value).indices if is_there else ())
    ghosts = set(plex.getPointSF().getGraph()[1]) if mesh.comm.size > 1 else set()
    for point in points & set(range(*plex.getDepthStratum(depth))) - ghosts:
        corners = positions(mesh, point)
        spans = corners[1:] - corners[0]
        size = np.sqrt(np.linalg.det(spans @ spans.T)) / max(depth, 1)
        total += size * np.array([1, *corners.mean(axis=0)])
    return mesh.comm.allreduce(total).tolist()


def in_disc(x, y):
    return np.hypot(x - 0.4, y - 0.55) < 0.3


def scattered(x, y):
    return np.sin(1e3 * x + 777 * y) > 0.8


STRATA = {
    (CELLS, 7, CELL): in_disc,
    (CELLS, 8, CELL): scattered,
    (FACETS, 9, EDGE): scattered,
    (FACETS, 10, VERTEX): scattered,
    (FACETS, 1, EDGE): in_disc,  # adds to an id of the roots
    ("rock", 1, CELL): lambda x, y: x < 0.3,
    ("wells", 2, VERTEX): in_disc,
    ("faults", 3, EDGE): lambda x, y: x < 0.2,
}


def measures(mesh):
    return np.array([measure(mesh, *stratum) for stratum in STRATA])


def marked(mesh):
    for stratum, where in STRATA.items():
        mark(mesh, *stratum, where)
    expected = measures(mesh)
    assert (expected[:, 0] > 0).all()
    return pytest.approx(expected, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_labels_that_do_not_line_up_with_the_roots_keep_their_size_and_place(rng):
    grid = randomly_adapted(sfd.SierpinskiGrid(jittered_square(2)).refined(3), rng, 2)
    expected = marked(grid.mesh)
    for _ in range(3):
        grid = randomly_adapted(grid, rng, 1)
        assert measures(grid.mesh) == expected
    grid = grid.refined(1).balanced()
    grid = grid.balanced(marks_on(grid, np.arange(grid.num_cells)))
    assert measures(grid.mesh) == expected
    grid = grid.adapted(marks_on(grid, -99))
    grid.check()
    assert measures(grid.mesh) == expected


@pytest.mark.parallel([1, 2, 3])
def test_cells_merge_on_both_sides_of_a_border_and_across_a_cleared_one():
    grid = square().refined(6)
    mark(grid.mesh, CELLS, 7, CELL, lambda x, y: x < 0.5)
    grid = grid.adapted(marks_on(grid, -99))
    # Two bisections of the roots bring out x = 1/2, but the cells at the west and east need one.
    assert grid.num_cells == 6
    grid.mesh.topology_dm.clearLabelStratum(CELLS, 7)
    grid.mesh.topology_dm.clearLabelStratum(FACETS, 1)
    grid = grid.adapted(marks_on(grid, -99))
    assert grid.num_cells == 2
    assert measure(grid.mesh, CELLS, 7, CELL)[0] == measure(grid.mesh, FACETS, 1, EDGE)[0] == 0


@pytest.mark.parallel([1, 2])
def test_every_label_of_the_given_mesh_follows():
    mesh = fd.UnitSquareMesh(5, 4)
    expected = marked(mesh)
    assert measures(sfd.SierpinskiGrid(mesh).refined(2).mesh) == expected


@pytest.mark.parallel([1, 2])
def test_a_completed_label_stays_complete():
    grid = square().refined(2)
    mark(grid.mesh, "half", 1, CELL, lambda x, y: x < 0.5)
    grid.mesh.topology_dm.labelComplete(grid.mesh.topology_dm.getLabel("half"))
    assert measure(grid.refined(2).mesh, "half", 1, VERTEX)[0] == 3 * 5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "roots",
    [lambda: fd.UnitSquareMesh(3, 3), *long(lambda: fd.PeriodicUnitSquareMesh(3, 3, "x"))],
)
def test_forms_and_conditions_see_what_mark_entities_marked(roots):
    grid = sfd.SierpinskiGrid(roots()).refined(2)
    x, y = fd.SpatialCoordinate(grid.mesh)
    for family, where, value in (
        ("DG", x < 0.5, 7),
        ("HDiv Trace", fd.And(y < 1e-9, abs(x - 0.5) < 0.01 + 1 / 6), 8),
    ):
        space = fd.FunctionSpace(grid.mesh, family, 0)
        grid.mesh.mark_entities(fd.Function(space).interpolate(fd.conditional(where, 1, 0)), value)
    forms = [fd.Constant(1) * part(domain=grid.mesh) for part in (fd.dx(7), fd.ds(8))]
    for new in (grid.refined(1), grid.adapted(marks_on(grid, -9))):
        assert [fd.assemble(form) for form in sfd.carry(forms, new)] == pytest.approx([0.5, 1 / 3])
    u = fd.Function(fd.FunctionSpace(grid.refined(2).mesh, "CG", 1))
    fd.DirichletBC(u.function_space(), 1, 8).apply(u)
    assert grid.mesh.comm.allreduce(u.dat.data_ro.sum()) == 5


@pytest.mark.parallel([1, 2])
def test_labels_follow_a_plugins_forest_unless_it_was_made_too_early():
    grid = square().refined(5)
    forest, roots = forest_of(grid), np.zeros(forest_of(grid).num_cells, int)
    early = forest.with_levels(roots)
    expected = marked(grid.mesh)
    assert measures(with_forest(grid, forest.with_levels(roots)).mesh) == expected
    with pytest.raises(sfd.InputError, match="border of the id 7 in the label 'Cell Sets'"):
        with_forest(grid, early)


@pytest.mark.parallel([1, 2])
def test_an_overlay_has_the_labels_of_both_grids():
    grid = square().refined(3)
    a, b = (grid.adapted(marks_on(grid, 2 * (side > 0.5))) for side in centres_of_all(grid))
    mark(a.mesh, CELLS, 7, CELL, in_disc)
    mark(b.mesh, FACETS, 9, EDGE, in_disc)
    both = sfd.overlay(a, b).mesh
    assert measure(both, CELLS, 7, CELL) == pytest.approx(measure(a.mesh, CELLS, 7, CELL))
    assert measure(both, FACETS, 9, EDGE) == pytest.approx(measure(b.mesh, FACETS, 9, EDGE))


def centres_of_all(grid):
    return np.hstack(fd.COMM_WORLD.allgather(centres(grid)))


@pytest.mark.parallel([1, 2])
def test_labels_are_saved_and_load_on_another_number_of_ranks(shared_path):
    grid = square().refined(6)
    expected = marked(grid.mesh)
    sfd.save(shared_path / "a.h5", grid)
    assert measures(sfd.load(shared_path / "a.h5")[0].refined(1).mesh) == expected
    alone = sfd.load(shared_path / "a.h5", comm=fd.COMM_SELF)[0]
    assert measures(alone.adapted(marks_on(alone, -99)).mesh) == expected


@pytest.mark.parallel([1, 2])
def test_an_id_that_covers_another_part_is_refused():
    grid = square().refined(4)
    early = grid.refined(1)
    old = grid.mesh
    mark(old, CELLS, 7, CELL, in_disc)
    mark(old, FACETS, 2, EDGE, lambda x, y: np.hypot(x, y) < 0.15)  # on one rank
    late = grid.refined(1).mesh
    for kind, ids in (("cell", 7), ("facet", (1, ("on_boundary", 2))), ("facet", fd.UNMARKED)):
        require_label_follows(old, late, kind, ids)
        for meshes in ((old, early.mesh), (late, early.mesh)):
            with pytest.raises(sfd.InputError, match=f"{kind} id [72] does not cover"):
                require_label_follows(*meshes, kind, ids)
    for kind, ids in (("cell", "everywhere"), ("cell", 2), ("facet", [1, 3, 7])):
        require_label_follows(old, early.mesh, kind, ids)


@pytest.mark.parallel([1, 2])
def test_a_script_may_mark_each_new_mesh_itself():
    grid = square().refined(4)
    mark(grid.mesh, CELLS, 7, CELL, in_disc)
    new = grid.refined(2).mesh
    new.topology_dm.clearLabelStratum(CELLS, 7)
    mark(new, CELLS, 7, CELL, in_disc)
    require_label_follows(grid.mesh, new, "cell", 7)
    for meshes, strict in (((grid.mesh, new), True), ((new, grid.mesh), False)):
        with pytest.raises(sfd.InputError, match="cell id 7"):
            require_label_follows(*meshes, "cell", 7, strict)


@pytest.mark.parallel([1, 2])
def test_ids_are_compared_by_what_they_cover():
    a, b = square().refined(2), square().refined(5)
    for grid in (a, b):
        mark(grid.mesh, CELLS, 7, CELL, lambda x, y: x < 0.5)
        mark(grid.mesh, FACETS, 8, EDGE, lambda x, y: x == 0.5 and abs(y - 0.25) < 0.25)
    b.mesh.topology_dm.clearLabelStratum(FACETS, 8)
    require_label_follows(a.mesh, b.mesh, "cell", 7, strict=True)
    require_label_follows(a.mesh, b.mesh, "facet", (1, 2), strict=True)
    with pytest.raises(sfd.InputError, match="facet id 8"):
        require_label_follows(a.mesh, b.mesh, "facet", 8, strict=True)
