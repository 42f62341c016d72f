"""What a grid's mesh gets from whole arrays equals what Firedrake and PyOP2 would search for."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.cython import dmcommon
from helpers import jittered_square, randomly_adapted
from pyop2 import op2
from pyop2 import sparsity as pyop2_sparsity

from samoa_fd import SierpinskiGrid
from samoa_fd.grid.discretisation import _sparsity

ELEMENTS = [
    *(("CG", degree) for degree in (1, 2, 5)),
    *(("DG", degree) for degree in (0, 1, 3)),
    ("RT", 3),
    ("N2curl", 2),
    ("CR", 1),
    ("HDiv Trace", 2),
    ("Argyris", 5),
    ("HCT", 3),
    ("Bernstein", 4),
]
STARS = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 2)}
ROOTS = {
    "jittered": lambda: jittered_square(3),
    "torus": lambda: fd.PeriodicUnitSquareMesh(3, 3),
    "stars": lambda: fd.UnitSquareMesh(3, 2, distribution_parameters=STARS),
}


@pytest.fixture(params=[*ROOTS, "two cells"])
def mesh(request, rng):
    if request.param not in ROOTS:
        return SierpinskiGrid.rectangle(1, 1, 1, 1).mesh
    return randomly_adapted(SierpinskiGrid(ROOTS[request.param]()).refined(2), rng, 3).mesh


@pytest.mark.parallel([1, 2, 3])
def test_facets_and_orientations_are_firedrakes(mesh):
    topology = mesh.topology
    orientations = dmcommon.entity_orientations(topology, topology.cell_closure)
    assert np.array_equal(topology.entity_orientations, orientations)
    for kind in ("interior", "exterior"):
        ours, theirs = getattr(mesh, f"{kind}_facets"), type(topology)._facets(topology, kind)
        numbers, classes, _ = topology._facet_numbers_classes_set(kind)
        assert np.array_equal(ours.facets, numbers) and ours.set.sizes == classes
        for name in ("facet_cell", "point2facetnumber", "unique_markers"):
            assert np.array_equal(getattr(ours, name), getattr(theirs, name)), name
        assert np.array_equal(*(f.local_facet_dat.data_ro_with_halos for f in (ours, theirs)))


@pytest.mark.parallel([1, 2, 3])
def test_nodes_are_numbered_as_firedrake_would(mesh):
    topology = mesh.topology
    for family, degree in ELEMENTS:
        space = fd.FunctionSpace(mesh, family, degree)
        element, ours = space.finat_element, space.global_numbering
        section, _ = topology.create_section(mesh.make_dofs_per_plex_entity(element.entity_dofs()))
        assert all(
            (ours.getDof(p), ours.getOffset(p)) == (section.getDof(p), section.getOffset(p))
            for p in range(*section.getChart())
        )
        try:
            permutations = element.entity_permutations
        except NotImplementedError:
            permutations = None
        nodes = topology.make_cell_node_list(section, element.entity_dofs(), permutations, None)
        assert np.array_equal(space.cell_node_list, nodes), family
        for kind in ("interior", "exterior"):
            if len(values := getattr(space, f"{kind}_facet_node_map")().values_with_halo):
                expected = dmcommon.get_facet_nodes(topology, nodes, f"{kind}_facets", None)
                assert np.array_equal(values, expected), (family, kind)
        halo = space.node_set.halo
        numbers = dmcommon.make_global_numbering(ours, halo.dm.getGlobalSection())
        assert np.array_equal(halo.local_to_global_numbering, numbers)


def pattern_of(rows, columns, kinds, **keywords):
    """Each row's columns in a new matrix, and the memory that it was given but does not use."""
    maps = {
        (i, j): [(getattr(a, kind)(), getattr(b, kind)(), None) for kind in kinds]
        for i, a in enumerate(rows)
        for j, b in enumerate(columns)
        if (i, j) != (1, 1)  # as in a saddle point problem
    }
    rows[0].node_set._cache.clear()  # which holds PyOP2's sparsities
    matrix = op2.Mat(op2.Sparsity((rows.dof_dset, columns.dof_dset), maps, **keywords)).handle
    blocks = [matrix]
    if matrix.getType() == "nest":
        blocks = [matrix.getNestSubMatrix(*index) for index in np.ndindex(matrix.getNestSize())]
    return [
        (
            [m.getRow(k)[0].tolist() for k in range(*m.getOwnershipRange())],
            m.getInfo()["nz_allocated"],
        )
        for m in blocks
    ]


@pytest.mark.parallel([1, 2, 3])
def test_matrices_have_the_sparsity_that_pyop2_would_give_them(mesh, monkeypatch):
    scalar, broken = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 1)
    vector = fd.VectorFunctionSpace(mesh, "CG", 2)
    cells, inner, outer = (f"{k}_node_map" for k in ("cell", "interior_facet", "exterior_facet"))
    cases = [
        ((scalar, scalar, [cells]), {}),
        ((scalar, scalar, [outer]), {}),
        ((broken, broken, [cells, inner, outer]), {}),
        ((scalar, vector, [cells]), {"block_sparse": True}),
        ((vector, vector, [cells]), {"block_sparse": False}),
        ((vector, vector, [cells]), {"block_sparse": True}),
        *(((W, W, [cells, inner]), {"nest": n}) for W in [vector * broken] for n in (True, False)),
    ]
    ours = [pattern_of(*arguments, **keywords) for arguments, keywords in cases]
    assert pyop2_sparsity.build_sparsity is not _sparsity._pyop2_build
    monkeypatch.setattr(pyop2_sparsity, "build_sparsity", _sparsity._pyop2_build)
    monkeypatch.setattr(pyop2_sparsity, "fill_with_zeros", _sparsity._pyop2_fill)
    for found, (arguments, keywords) in zip(ours, cases, strict=True):
        assert found == pattern_of(*arguments, **keywords), (arguments, keywords)


@pytest.mark.parallel([2, 3])
def test_a_condition_may_set_the_diagonal_of_a_mixed_matrix_at_any_ghost(mesh):
    """PETSc reuses the messages of a matrix's first assembly, so that must have had these too."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    mixed, nodes = space * space, space.cell_node_map()
    maps = {(i, i): [(nodes, nodes, None)] for i in range(2)}
    matrix = op2.Mat(op2.Sparsity((mixed.dof_dset,) * 2, maps, nest=False))
    for i in range(2):  # every entry that cells and conditions can set
        _sparsity._pyop2_fill(matrix[i, i].handle, (1, 1), [(nodes, nodes)], [()], set_diag=True)
    matrix.handle.assemble()
    assert matrix.handle.assembled and matrix.handle.getSize() == (2 * space.dim(),) * 2
