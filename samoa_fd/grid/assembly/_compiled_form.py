"""A form that is compiled once, and assembled with other Functions on any mesh of its kind.

Firedrake analyses a form and builds PyOP2's loops anew for each mesh, which takes longer than
running them on thousands of cells. Here TSFC's kernels are kept, and PyOP2's compiled loops are
called on a mesh's arrays. This is the only module that knows the arguments of either.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from firedrake.tsfc_interface import compile_form, gather_integer_subdomain_ids
from firedrake.utils import ScalarType
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from tsfc import kernel_args
from tsfc.ufl_utils import extract_firedrake_constants

from samoa_fd._errors import InputError
from samoa_fd.grid.assembly._cache import CollectiveCache
from samoa_fd.parallel._team import team_of

_MESH_DATA: dict[type, Callable[[Any], Any]] = {
    kernel_args.CoordinatesKernelArg: lambda mesh: mesh.coordinates,
    kernel_args.CellOrientationsKernelArg: lambda mesh: mesh.cell_orientations(),
    kernel_args.CellSizesKernelArg: lambda mesh: mesh.cell_sizes,
    kernel_args.ExteriorFacetKernelArg: lambda mesh: mesh.exterior_facets.local_facet_dat,
    kernel_args.InteriorFacetKernelArg: lambda mesh: mesh.interior_facets.local_facet_dat,
    kernel_args.OrientationsCellKernelArg: lambda mesh: mesh.local_cell_orientation_dat,
    kernel_args.OrientationsExteriorFacetKernelArg: (
        lambda mesh: mesh.exterior_facets.local_facet_orientation_dat
    ),
    kernel_args.OrientationsInteriorFacetKernelArg: (
        lambda mesh: mesh.interior_facets.local_facet_orientation_dat
    ),
}
_LAYOUTS = 4  # for each kernel; they differ only if an input is at times a component of a vector


class _Argument(NamedTuple):
    """PyOP2's Dat, Mat, Global or Constant, and the maps through which a loop reaches it."""

    data: Any
    maps: tuple[Any, ...] = ()
    is_doubled: bool = False  # a Real Function is given once for each side of a facet


class CompiledForm:
    """The kernels of a form with one or two arguments. It refers to no mesh and no Function.

    `inputs` lists the form's Functions and Constants in any order, and may list others. To
    assemble, give a list with others of the same elements and shapes in their places, on a mesh
    with the same kind of cells and coordinates; `signature_of` gives a key that ensures this.
    Everything is collective, and nothing is written to pyadjoint's tape.
    """

    def __init__(self, form: ufl.Form, inputs: Sequence[Any]) -> None:
        self._loops: list[_Loop] = []
        if not _has_kernels(form):
            return
        places, used = {each: k for k, each in enumerate(inputs)}, extract_firedrake_constants(form)
        functions = [places[each] for each in form.coefficients()]
        constants = [places[each] for each in used]
        # Firedrake keeps kernels by name and signature, and that lacks the shapes of Constants.
        sizes = [f"_{k}x{size}" for k, each in enumerate(used) for size in each.ufl_shape]
        kernels = compile_form(form, "".join(["form", *sizes]), {})
        for block, info in kernels:
            in_block = [each for each in kernels if each.indices == block]
            tags = dict(gather_integer_subdomain_ids(in_block)[0])
            self._loops += [
                _Loop(block, info, (subdomain, tags), functions, constants)
                for subdomain in info.subdomain_id
            ]

    def assembler(self, inputs: Sequence[Any], result: Any) -> Callable[[], None]:
        """A function that overwrites `result` with the linear form, at the inputs' values then.

        The result is a Cofunction or a Function, whose element is the test function's.
        """
        space, parts = result.function_space(), list(result.dat)
        mesh, team = space.mesh().unique(), team_of(result.comm)
        calls, read = [], []
        for loop in self._loops:
            (row,) = loop.block
            arguments = [_Argument(parts[row], loop.maps(space, row)), *loop.inputs(mesh, inputs)]
            calls.append(loop.bound(mesh, arguments))
            read += [each.data for each in arguments[1:] if each.maps]

        def assemble() -> None:
            _update_halos(read)
            for part in parts:
                part.data_wo_with_halos[...] = 0
            for call in calls:
                call()
            for part in parts if team.size > 1 else ():
                if isinstance(part, op2.Global):
                    part.data_wo[...] = team.sum(part.data_ro)
                else:
                    part.local_to_global_begin(op2.INC)
                    part.local_to_global_end(op2.INC)

        return assemble

    def vector(self, inputs: Sequence[Any], space: Any) -> fd.Function:
        """The linear form's values for a test function in `space`, held by a Function in it."""
        result = fd.Function(space)
        self.assembler(inputs, result)()
        return result

    def matrix(self, inputs: Sequence[Any], space: Any) -> PETSc.Mat:
        """The bilinear form's AIJ matrix, for both arguments in `space`, which has no Real part."""
        mesh, coupled = space.mesh().unique(), defaultdict[Any, list[Any]](list)
        for loop in self._loops:
            if (entry := (*loop.maps(space, *loop.block), (op2.ALL,))) not in coupled[loop.block]:
                coupled[loop.block].append(entry)
        sets = space.dof_dset, space.dof_dset
        sparsity = op2.Sparsity(sets, dict(coupled), nest=False, block_sparse=False)
        matrix = op2.Mat(sparsity, mat_type="aij", dtype=ScalarType)
        for loop in self._loops:
            block, read = matrix[loop.block], list(loop.inputs(mesh, inputs))
            _update_halos([each.data for each in read if each.maps])
            block.change_assembly_state(op2.Mat.ADD_VALUES)
            loop.bound(mesh, [_Argument(block, loop.maps(space, *loop.block)), *read])()
        matrix.assemble()
        return matrix.handle


class _Loop:
    """One kernel, over the cells or facets of one subdomain, for one block of the result."""

    def __init__(
        self, block: Any, info: Any, subdomain: Any, functions: list[int], constants: list[int]
    ) -> None:
        self.block, self._info = tuple(index or 0 for index in block), info
        self._measure = info.integral_type, *subdomain
        self._functions = [(functions[k], i) for k, used in info.coefficient_numbers for i in used]
        self._constants = [constants[k] for k in info.constant_numbers]
        self._compiled = CollectiveCache(_LAYOUTS)

    def maps(self, space: Any, *indices: int) -> tuple[Any, ...]:
        """The maps to the nodes of these parts of a space. A Real part has none."""
        parts = (space.topological[index] for index in indices)
        maps = (part.entity_node_map(part.mesh(), *self._measure) for part in parts)
        return tuple(each for each in maps if each is not None)

    def inputs(self, mesh: fd.MeshGeometry, inputs: Sequence[Any]) -> Iterator[_Argument]:
        """The kernel's arguments after the result."""
        functions, constants = iter(self._functions), iter(self._constants)
        for kind in map(type, self._info.arguments[1:]):
            if kind is kernel_args.ConstantKernelArg:
                yield _Argument(inputs[next(constants)].dat)
            elif kind is kernel_args.CoefficientKernelArg:
                place, index = next(functions)
                yield self._part_of(inputs[place], index, mesh)
            elif isinstance(data := _MESH_DATA[kind](mesh), fd.Function):
                yield self._part_of(data, 0, mesh)
            else:
                yield _Argument(data)

    def bound(self, mesh: fd.MeshGeometry, arguments: list[_Argument]) -> Callable[[], None]:
        """A function that runs the loop over this rank's own entities."""
        entities = mesh.measure_set(*self._measure)
        is_subset = isinstance(entities, op2.Subset)
        # A compiled loop takes each map once, however many arguments share it.
        maps = list(dict.fromkeys(each for argument in arguments for each in argument.maps))
        layout = is_subset, *(_layout_of(argument, maps) for argument in arguments)
        build = partial(self._compile, arguments, is_subset, entities.comm)
        function = self._compiled.get(team_of(mesh.comm), layout, build)
        carriers = [entities, *(each.data for each in arguments), *maps]

        def call() -> None:
            function(0, entities.size, *(at for each in carriers for at in each._kernel_args_))

        return call

    def _part_of(self, function: fd.Function, index: int, mesh: fd.MeshGeometry) -> _Argument:
        space, data = function.function_space(), list(function.dat)[index]
        if data.dtype != ScalarType:
            raise InputError(
                f"the Function {function.name()} holds values of type {data.dtype}, which no form "
                f"can use; copy them to a Function of type {ScalarType}"
            )
        if space.topological[index].mesh() is not mesh.topology:
            raise InputError(
                f"the Function {function.name()} lives on another mesh than the form's; migrate it"
            )
        maps = self.maps(space, index)
        return _Argument(data, maps, not maps and self._info.integral_type == "interior_facet")

    def _compile(self, arguments: list[_Argument], is_subset: bool, comm: Any) -> Any:
        described = [_described(each) for each in arguments]
        kernel = op2.GlobalKernel(self._info.kernel, described, subset=is_subset)
        return compile_global_kernel(kernel, comm)


def _has_kernels(form: ufl.Form) -> bool:
    """Whether a form is not zero. It refuses those that need more than the inputs and a mesh."""
    if all(isinstance(each.integrand(), ufl.classes.Zero) for each in form.integrals()):
        return False
    meshes = fd.ufl_expr.extract_domains(form)
    has_data = any(each.subdomain_data() is not None for each in form.integrals())
    if len(meshes) > 1 or meshes[0].extruded or has_data or form.base_form_operators():
        raise InputError(
            "the form has several meshes, an extruded one, subdomain_data or a symbolic operator, "
            "so it cannot be compiled for other meshes; give it to firedrake.assemble"
        )
    return True


def _layout_of(argument: _Argument, maps: list[Any]) -> Hashable:
    view = argument.data.index if isinstance(argument.data, op2.DatView) else None
    shape = argument.data.dataset.dim if view else None
    return view, shape, *map(maps.index, argument.maps)


def _described(argument: _Argument) -> Any:
    data, maps = argument.data, tuple(each._global_kernel_arg for each in argument.maps)
    if len(maps) == 2:
        return op2.MatKernelArg(data.dims, maps)
    if isinstance(data, op2.Global | op2.Constant):
        return op2.GlobalKernelArg((data.cdim,), double=argument.is_doubled)
    index = data.index if isinstance(data, op2.DatView) else None
    return op2.DatKernelArg(data.dataset.dim, *maps, index=index)


def _update_halos(dats: list[Any]) -> None:
    for dat in dats:
        dat.data_ro_with_halos  # noqa: B018  (PyOP2's exchange itself fails for a component)
