"""The settings, coordinates and names in files of a grid's mesh."""

import firedrake as fd
import numpy as np
import pytest
from helpers import long, marks_on, randomly_adapted, square

import samoa_fd as sfd
from samoa_fd.grid._mesh_state import require_follows
from samoa_fd.toolkit import forest_of, with_forest

Overlap = fd.DistributedMeshOverlapType
WIDE = {"overlap_type": (Overlap.VERTEX, 2)}


def halo_layers(mesh):
    """How many layers of cells around vertices lie beyond this rank's own, which are not all."""
    vertices, total = mesh.cell_closure[:, :3], mesh.comm.allreduce(mesh.cell_set.size)
    reached, layers = np.arange(len(vertices)) < mesh.cell_set.size, 0
    while not reached.all():
        reached, layers = np.isin(vertices, vertices[reached]).any(axis=1), layers + 1
    assert mesh.comm.size == 1 or len(vertices) < total
    return layers


@pytest.mark.parallel([1, 2])
def test_settings_follow_and_are_saved(rng, shared_path):
    mesh = fd.UnitSquareMesh(8, 8, name="basin", distribution_parameters=WIDE)
    mesh.tolerance, mesh.cartesian, mesh.smallest_cell = 1e-3, True, 0.125
    grid = sfd.SierpinskiGrid(mesh).refined(1)
    assert (grid.mesh.name, grid.mesh.tolerance) == ("basin", 1e-3)
    grid.mesh.name, grid.mesh.tolerance = "lake", 0.25
    grid = randomly_adapted(grid, rng, 2)
    sfd.save(shared_path / "a.h5", grid)
    for new in (grid.mesh, sfd.load(shared_path / "a.h5")[0].mesh):
        assert (new.name, new.tolerance, new.cartesian) == ("lake", 0.25, True)
        assert not hasattr(new, "smallest_cell")
        assert new._distribution_parameters["overlap_type"] == WIDE["overlap_type"]
        assert halo_layers(new) == 2 * (new.comm.size > 1)


@pytest.mark.parallel([1, 2])
def test_an_overlap_can_be_asked_for(shared_path):
    wide = sfd.SierpinskiGrid.rectangle(8, 8, 1, 1, distribution_parameters=WIDE)
    sfd.save(shared_path / "a.h5", square().refined(6))
    for grid in (wide, sfd.load(shared_path / "a.h5", distribution_parameters=WIDE)[0]):
        assert halo_layers(grid.refined(1).mesh) == 2 * (fd.COMM_WORLD.size > 1)
    for parameters, cause in (({"partition": True}, "key"), ({"overlap_type": 2}, "a depth")):
        with pytest.raises(sfd.InputError, match=cause):
            sfd.SierpinskiGrid.rectangle(1, 1, 1, 1, distribution_parameters=parameters)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("asked", "given"), [((Overlap.VERTEX, 2),) * 2, ((Overlap.NONE, 0), (Overlap.FACET, 1))]
)
def test_a_mesh_from_a_checkpoint_file_keeps_its_overlap_and_has_some(asked, given, shared_path):
    with fd.CheckpointFile(str(shared_path / "a.h5"), "w") as file:
        file.save_mesh(fd.UnitSquareMesh(4, 4, distribution_parameters={"overlap_type": asked}))
    with fd.CheckpointFile(str(shared_path / "a.h5"), "r") as file:
        mesh = sfd.SierpinskiGrid(file.load_mesh()).mesh
    assert mesh._distribution_parameters["overlap_type"] == given


def plane(mesh):
    return 1 + mesh.coordinates.dat.data_ro @ [2, 3]


@pytest.mark.parallel([1, 2])
def test_cell_sizes_are_the_new_meshs_own_unless_a_script_has_changed_them(rng, shared_path):
    mesh = fd.UnitSquareMesh(2, 2)
    assert mesh.cell_sizes.dat.data_ro == pytest.approx(0.5**0.5)
    grid = sfd.SierpinskiGrid(mesh).refined(2)
    assert grid.mesh.cell_sizes.dat.data_ro == pytest.approx(0.5**1.5)
    assert grid.refined(2).mesh.cell_sizes.dat.data_ro == pytest.approx(0.5**2.5)

    mesh.cell_sizes.dat.data[:], grid.mesh.cell_sizes.dat.data[:] = plane(mesh), plane(grid.mesh)
    sfd.save(shared_path / "a.h5", grid.refined(1))
    for changed in (grid, sfd.SierpinskiGrid(mesh), sfd.load(shared_path / "a.h5")[0]):
        new = randomly_adapted(changed, rng, 2).mesh
        assert new.cell_sizes.dat.data_ro == pytest.approx(plane(new))

    grid.mesh.cell_sizes = fd.Constant(1)
    with pytest.raises(sfd.InputError, match="cell_sizes are not a scalar CG1"):
        grid.refined(1)


@pytest.mark.parallel([1, 2])
def test_changed_coordinates_are_refused_until_they_are_restored(shared_path):
    grid = sfd.SierpinskiGrid.rectangle(3, 3, 1, 1, origin=(0.1, 7))
    other, points = grid.refined(1), grid.mesh.coordinates.dat.data
    calls = [
        lambda: grid.adapted(marks_on(grid, 1)),
        grid.refined,
        grid.balanced,
        lambda: with_forest(grid, forest_of(other)),
        lambda: sfd.save(shared_path / "a.h5", grid),
        lambda: require_follows(grid.mesh, other.mesh),
        lambda: require_follows(other.mesh, grid.mesh),
    ]
    factor = 1.7 if fd.COMM_WORLD.rank == 0 else 1
    points *= factor
    for call in calls:
        with pytest.raises(sfd.InputError, match=r"coordinates of grid\.mesh have been changed"):
            call()
    points /= factor
    for call in calls:
        call()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, *long(2)])
def test_a_mesh_with_other_coordinates_on_the_grids_cells_is_refused(degree, shared_path):
    grid = square().refined(2)
    space = fd.VectorFunctionSpace(grid.mesh, "CG", degree)
    twin = fd.Mesh(fd.Function(space).interpolate(grid.mesh.coordinates))
    require_follows(twin, grid.mesh)
    twin.coordinates.dat.data[:] += 1e-6
    with pytest.raises(sfd.InputError, match=r"Mesh\(coordinates\)"):
        require_follows(twin, grid.mesh)
    with pytest.raises(sfd.InputError, match=r"Mesh\(coordinates\)"):
        sfd.save(shared_path / "a.h5", grid, u=fd.Function(fd.FunctionSpace(twin, "CG", 1)))
    grid.refined(1)


def two_grids():
    """They have equally many cells, so that a file cannot tell them apart by their size."""
    roots = sfd.SierpinskiGrid.rectangle(4, 4, 1, 1)
    x = np.concatenate(fd.COMM_WORLD.allgather(forest_of(roots).centres()[:, 0]))
    grids = [roots.adapted(marks_on(roots, 2 * where)) for where in (x < 0.25, x > 0.75)]
    assert grids[0].num_cells == grids[1].num_cells
    return grids


def cells_of(mesh):
    coordinates = mesh.coordinates
    corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
    return sorted(mesh.comm.allreduce(np.sort(corners, axis=1).reshape(len(corners), -1).tolist()))


def save_plane(file, mesh, **options):
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space * space, name="u")
    u.sub(1).dat.data[:] = plane(mesh)
    file.save_function(u, **options)


def assert_stored(file, name, mesh, indices=(None,)):
    loaded = file.load_mesh(name)
    assert cells_of(loaded) == cells_of(mesh)
    for index in indices:
        u = file.load_function(loaded, "u", idx=index)
        assert u.sub(1).dat.data_ro == pytest.approx(plane(loaded))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("names", [None, ("early", "late", "roots")])
def test_several_grids_go_into_one_checkpoint_file(names, shared_path):
    meshes = [*(grid.mesh for grid in two_grids()), fd.UnitSquareMesh(2, 2)]
    for index, mesh in enumerate(meshes):
        mesh.name = names[index] if names else mesh.name
        with fd.CheckpointFile(str(shared_path / "a.h5"), "a" if index else "w") as file:
            save_plane(file, mesh)
    expected = names or ("firedrake_default", "firedrake_default_1", "firedrake_default_2")
    assert tuple(mesh.name for mesh in meshes) == expected
    with fd.CheckpointFile(str(shared_path / "a.h5"), "r") as file:
        for mesh in meshes:
            assert_stored(file, mesh.name, mesh)


@pytest.mark.parallel([1, 2])
def test_a_file_of_one_grid_has_it_under_the_default_name(shared_path):
    first, grid = two_grids()
    with fd.CheckpointFile(str(shared_path / "both.h5"), "w") as file:
        file.save_mesh(first.mesh)
        file.save_mesh(grid.mesh)
    assert grid.refined(1).mesh.name == "firedrake_default" != grid.mesh.name
    with fd.CheckpointFile(str(shared_path / "one.h5"), "w") as file:
        for index, equal in enumerate((grid, two_grids()[1])):
            save_plane(file, equal.mesh, idx=index)
    with fd.CheckpointFile(str(shared_path / "one.h5"), "r") as file:
        assert_stored(file, "firedrake_default", grid.mesh, indices=(0, 1))


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_extrusions_of_several_grids_go_into_one_checkpoint_file(shared_path):
    meshes = [fd.ExtrudedMesh(grid.mesh, 2) for grid in two_grids()]
    with fd.CheckpointFile(str(shared_path / "a.h5"), "w") as file:
        for mesh in meshes:
            u = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="u")
            file.save_function(u)
    with fd.CheckpointFile(str(shared_path / "a.h5"), "r") as file:
        for mesh in meshes:
            assert cells_of(file.load_mesh(mesh.name)) == cells_of(mesh)
