import dataclasses
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import CHECKPOINTS, gathered, no_room_beyond, on_first_rank, randomly_adapted, square

import samoa_fd as sfd
from samoa_fd.output._checkpoint import write_checkpoint
from samoa_fd.toolkit import forest_of, numbering_of

WORLD, ALONE = fd.COMM_WORLD, fd.COMM_SELF


def spaces(mesh):
    def element(*arguments, **keywords):
        return fd.FiniteElement(arguments[0], fd.triangle, *arguments[1:], **keywords)

    plain = [("CG", 1), ("CG", 4), ("DG", 0), ("DG", 3), ("RT", 3), ("BDM", 2), ("N1curl", 2)]
    plain += [("CR", 1), ("Regge", 1), ("HDiv Trace", 2), ("Bernstein", 3), ("R", 0)]
    plain += [("Argyris", 5), ("Morley", 2), ("HCT", 3), ("MTW", 1), ("AWc", 3)]
    found = {
        f"{family}{degree}": fd.FunctionSpace(mesh, family, degree) for family, degree in plain
    }
    built = {
        "mini": element("CG", 1) + element("Bubble", 3),
        "broken": fd.BrokenElement(element("RT", 2)),
        "facets": element("CG", 4)["facet"],
        "alfeld": element("CG", 2, variant="alfeld"),
        "quadrature": element("Quadrature", 4, quad_scheme="default"),
        "symmetric": fd.TensorElement(element("CG", 2), symmetry=True),
        "tensor": fd.TensorElement(element("DG", 1), shape=(2, 3)),
        "vector of one": fd.VectorElement(element("CG", 2), dim=1),
    }
    found |= {name: fd.FunctionSpace(mesh, each) for name, each in built.items()}
    found["mixed / é"] = fd.VectorFunctionSpace(mesh, "CG", 2) * found["RT3"] * found["R0"]
    found["restricted"] = fd.RestrictedFunctionSpace(found["CG4"], boundary_set=[1])
    found["dual"] = found["CG4"].dual()
    return found


def random_functions(grid):
    functions = {key: fd.Function(V, name=key.upper()) for key, V in spaces(grid.mesh).items()}
    for function in functions.values():
        for part in function.subfunctions:
            seed = 0 if part.ufl_element().family() == "Real" else grid.mesh.comm.rank
            part.dat.data[...] = np.random.default_rng(seed).normal(size=part.dat.data.shape)
    return functions


def coefficients(grid, function):
    numbering = numbering_of(grid)
    return [gathered(grid, numbering.coefficients(part)).tolist() for part in function.subfunctions]


def moment(function):
    """Depends on what the coefficients mean in space."""
    x, y = fd.SpatialCoordinate(function.function_space().mesh())
    return fd.assemble(fd.inner(function, function) * fd.sin(4 * x + 7 * y) * fd.dx(degree=4))


@pytest.mark.parallel([1, 2, 3])
def test_every_element_comes_back_to_the_bit_on_another_number_of_ranks(rng, shared_path, tmp_path):
    grid = randomly_adapted(sfd.SierpinskiGrid(fd.UnitSquareMesh(2, 3)), rng, 3)
    functions = random_functions(grid)
    sfd.save(shared_path / "spread.h5", grid, **functions)
    whole, alone = sfd.load(shared_path / "spread.h5", comm=ALONE)
    sfd.save(tmp_path / "whole.h5", whole, **alone)
    again, spread = sfd.load(WORLD.bcast(tmp_path) / "whole.h5")
    for other, loaded in ((whole, alone), (again, spread)):
        other.check()
        assert other.checksum() == grid.checksum() and list(loaded) == list(functions)
        assert fd.assemble(1 * fd.ds(2, domain=other.mesh)) == pytest.approx(1)
        for key, function in functions.items():
            assert type(loaded[key]) is type(function) and loaded[key].name() == function.name()
            assert loaded[key].ufl_element() == function.ufl_element()
            assert coefficients(other, loaded[key]) == coefficients(grid, function), key
        for key in ("CG4", "DG3", "RT3", "N1curl2", "quadrature"):
            assert moment(loaded[key]) == pytest.approx(moment(functions[key]), rel=1e-11), key
        # Firedrake scales these by cell sizes that it finds to a solver's tolerance.
        assert moment(loaded["Morley2"]) == pytest.approx(moment(functions["Morley2"]), rel=1e-6)
    assert alone["restricted"].function_space().boundary_set == {1}


@pytest.mark.parallel(3)
def test_two_triangles_on_three_ranks(shared_path):
    grid = square()
    number = fd.Function(fd.FunctionSpace(grid.mesh, "R", 0), val=2.5)
    sfd.save(shared_path / "two.h5", grid, level=grid.levels(), number=number)
    loaded, functions = sfd.load(shared_path / "two.h5")
    assert loaded.checksum() == grid.checksum() and float(functions["number"]) == 2.5


def test_a_file_of_format_1_opens():
    grid, functions = sfd.load(CHECKPOINTS / "functions-1.h5")
    x, y = fd.SpatialCoordinate(grid.mesh)
    flow, pressure = functions["mixed"].subfunctions
    assert grid.num_cells == 15 and fd.assemble(y * fd.ds(4)) == pytest.approx(1)
    assert fd.errornorm(x**3 - x * y, functions["cubic"]) < 1e-13
    assert fd.errornorm(fd.as_vector([y, 2 * x]), flow) + fd.errornorm(x - y, pressure) < 1e-13


def test_coefficients_are_converted_if_firedrake_changes_its_nodes(tmp_path, monkeypatch):
    grid = square().refined(2)
    x, y = fd.SpatialCoordinate(grid.mesh)
    spaced = fd.FunctionSpace(grid.mesh, "DG", 3, variant="equispaced")
    sfd.save(tmp_path / "old.h5", grid, u=fd.Function(spaced).interpolate(x * x * y))
    target = "samoa_fd.output._saving.space_from"
    monkeypatch.setattr(target, lambda _, mesh: fd.FunctionSpace(mesh, "DG", 3))
    grid, functions = sfd.load(tmp_path / "old.h5")
    x, y = fd.SpatialCoordinate(grid.mesh)
    assert fd.errornorm(x * x * y, functions["u"]) < 1e-13
    monkeypatch.setattr(target, lambda _, mesh: fd.FunctionSpace(mesh, "DG", 2))
    with pytest.raises(sfd.InputError, match="defines the element of u differently"):
        sfd.load(tmp_path / "old.h5")


def test_what_cannot_be_saved_is_refused(tmp_path):
    grid, path = square(), tmp_path / "a.h5"
    with pytest.raises(sfd.InputError, match="u lives on another grid"):
        sfd.save(path, grid, u=grid.refined(1).levels())
    with pytest.raises(sfd.InputError, match="u does not live on a grid"):
        sfd.save(path, grid, u=fd.UnitSquareMesh(1, 1).coordinates)
    with pytest.raises(TypeError, match="t must be a Firedrake Function"):
        sfd.save(path, grid, t=1.5)
    with pytest.raises(FileNotFoundError, match="missing"):
        sfd.save(tmp_path / "missing" / "a.h5", grid)
    assert not list(tmp_path.iterdir())


@pytest.mark.parallel([1, 2, 3])
def test_a_write_that_fails_on_the_last_rank_keeps_the_old_file(shared_path):
    small, large, path = square(), square().refined(12), shared_path / "a.h5"
    sfd.save(path, small)
    with no_room_beyond(50_000), pytest.raises(OSError, match=r"too large.*a\.h5'"):
        sfd.save(path, large)
    assert list(shared_path.iterdir()) == [path]
    assert sfd.load(path)[0].checksum() == small.checksum()


def _edit(path, change):
    with h5py.File(path, "r+") as file:
        change(file)


def _set_last_level(file):
    file["leaves/level"][-1] = 9


FAULTS = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "is truncated": lambda path: path.write_bytes(b""),
    "not an HDF5 file": lambda path: path.write_text("time,a\n"),
    "not a checkpoint of samoa-fd": lambda path: h5py.File(path, "w").close(),
    "version 2, is newer": lambda path: _edit(path, lambda f: f.attrs.update(format_version=2)),
    "checksum of leaves/level": lambda path: _edit(path, _set_last_level),
    "No such file": Path.unlink,
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_file_gets_an_error_that_names_the_cause(cause, shared_path):
    path = shared_path / "a.h5"
    sfd.save(path, square().refined(5))
    on_first_rank(FAULTS[cause], path)
    with pytest.raises(sfd.InputError, match=rf"a\.h5.*{cause}"):
        sfd.load(path)


def test_no_flipped_bit_or_cut_goes_unnoticed(tmp_path, rng):
    grid, path = square().refined(5), tmp_path / "a.h5"
    sfd.save(path, grid)
    content, refused = path.read_bytes(), 0
    for place in rng.integers(len(content), size=400):
        flipped = bytearray(content)
        flipped[place] ^= 1 << rng.integers(8)
        path.write_bytes(flipped)
        try:
            assert sfd.load(path)[0].checksum() == grid.checksum()  # it fell into padding
        except sfd.InputError:
            refused += 1
        path.write_bytes(content[:place])
        with pytest.raises(sfd.InputError, match="is damaged"):
            sfd.load(path)
    assert refused > 100


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    ("level", "path", "cause"),
    [([1, 1, 0], [0, 1, 0], "not conform"), ([1, 2, 0], [0, 1, 0], "not cover")],
)
def test_leaves_that_make_no_grid_are_refused(level, path, cause, shared_path):
    if WORLD.rank == 0:
        forest = forest_of(square(comm=ALONE))
        keys = {
            "root": np.int32([0, 0, 1]),
            "path": np.uint64(path) << 63,
            "level": np.uint8(level),
        }
        partition = dataclasses.replace(forest.partition, offsets=np.array([0, 3]))
        forged = dataclasses.replace(forest, **keys, partition=partition)
        write_checkpoint(shared_path / "a.h5", forged, {}, {}, {})
    WORLD.barrier()
    with pytest.raises(sfd.InputError, match=cause):
        sfd.load(shared_path / "a.h5")
