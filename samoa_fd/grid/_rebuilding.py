"""Takes forms and boundary conditions apart, so that they can be rebuilt on another mesh.

Firedrake has no public way to do that, so this reads their private attributes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.bcs import EquationBCSplit
from firedrake.functionspaceimpl import WithGeometryBase
from pyop2 import op2
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.traversal import traverse_unique_terminals

from samoa_fd._errors import InputError
from samoa_fd.grid._elements import is_mixed, space_on
from samoa_fd.grid.discretisation._forms import FormGraph, Graph

_OF_FUNCTIONS = "_data _function_space _c_evaluate_cache _block_variable _count _counted_class"
_OF_CONDITIONS = (
    "_function_space sub_domain _indices bcs _bc_depth _function_arg _function_arg_update "
    "_original_arg is_linear Jp_eq_J _block_variable block_class"
)


@dataclass(frozen=True, eq=False)
class Recipe:
    """An object's parts, and how its successor is built from theirs.

    With `empty`, the successor is first made without its parts, so that they may refer back to
    it; `build` then gets it as its first argument. The `attributes` are set on it last.
    """

    parts: Sequence[Any]
    build: Callable[..., Any]
    empty: Callable[[], Any] | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    # Functions with the conditions that govern them, even if they do not meet those just now.
    governed: Sequence[tuple[fd.Function, Sequence[Any]]] = ()
    bounds: Sequence[Any] = ()  # Functions that bound a solution
    unknown: fd.Function | None = None  # what a problem solves for
    subdomains: Sequence[tuple[Any, str, Any]] = ()  # a mesh, "cell" or "facet", and ids


def recipe_of_form(item: Any) -> Recipe | None:
    """For a space, an expression, a form, a condition or a null space; otherwise None."""
    if isinstance(item, WithGeometryBase):
        return Recipe([item.mesh().unique()], lambda mesh: _space_or_dual_on(item, mesh))
    if isinstance(item, fd.Cofunction | fd.MatrixBase | fd.LinearSolver):
        raise InputError(
            f"an assembled {type(item).__name__} cannot be carried to another grid; carry the "
            "form that it came from, and assemble that again"
        )
    if isinstance(item, ufl.Argument | ufl.Coargument):
        kind = fd.Argument if isinstance(item, ufl.Argument) else fd.Coargument
        return Recipe([item.function_space()], lambda V: kind(V, item.number(), item.part()))
    if isinstance(item, ufl.classes.GeometricQuantity):
        return Recipe([mesh_of_terminal(item)], type(item))
    if isinstance(item, BaseFormOperator):
        return _recipe_of_operator(item)
    if isinstance(item, ufl.core.expr.Expr):
        return _recipe_of_expression(item)
    if isinstance(item, ufl.Form):
        return _recipe_of_integrals(item)
    if isinstance(item, ufl.Integral):
        return Recipe(
            [item.integrand(), item.ufl_domain(), item.subdomain_data()],
            lambda integrand, mesh, _: item.reconstruct(integrand, domain=mesh),
            subdomains=_subdomains_of(item),
        )
    if isinstance(item, ufl.Measure):
        return Recipe(
            [item.ufl_domain(), item.subdomain_data()],
            lambda mesh, _: item.reconstruct(domain=mesh),
            subdomains=_subdomains_of(item),
        )
    if isinstance(item, ufl.equation.Equation):
        return Recipe([item.lhs, item.rhs], ufl.equation.Equation)
    if isinstance(item, ufl.FormSum):
        weights = tuple(item.weights())
        return Recipe(
            [tuple(item.components()), weights],
            lambda forms, weights: ufl.FormSum(*zip(forms, weights, strict=True)),
        )
    if isinstance(item, fd.DirichletBC):
        return _recipe_of_dirichlet(item)
    if type(item) is fd.EquationBC:
        flags = {"Jp_eq_J": item.Jp_eq_J, "is_linear": item.is_linear}
        return Recipe([item._F, item._J, item._Jp], lambda *forms: fd.EquationBC(*forms, **flags))
    if type(item) is EquationBCSplit:
        return Recipe(
            [item.f, item.u, list(item.bcs), item.function_space()],
            lambda form, u, bcs, space: EquationBCSplit(form, u, item.sub_domain, bcs, space),
            subdomains=[(item.function_space().mesh().unique(), "facet", item.sub_domain)],
        )
    if type(item) is fd.VectorSpaceBasis:
        return Recipe(item._vecs, lambda *vectors: _rebuilt_null_space(item, vectors))
    if type(item) is fd.MixedVectorSpaceBasis:
        return Recipe([item._function_space, list(item._bases)], fd.MixedVectorSpaceBasis)
    return None


def added_attributes(item: Any, base: type, own: Collection[str]) -> dict[str, Any]:
    """The attributes that a script or a subclass has added to one of Firedrake's objects.

    `own` are those that the `base` class sets. Its cached properties are left out too.
    """
    return {
        name: value
        for name, value in vars(item).items()
        if name not in own
        and not name.startswith(("_ad_", "ad_block", "_ufl_", "_samoa_"))
        and not hasattr(base, name)
        and not (name.startswith("_") and type(item) is base)
    }


def attributes_of_function(function: fd.Function) -> dict[str, Any]:
    own = [*_OF_FUNCTIONS.split(), "_repr", "_hash", "_args", "_kwargs", "block_class"]
    return added_attributes(function, fd.Function, own)


def mesh_of_terminal(terminal: Any) -> fd.MeshGeometry:
    """The mesh of a Function, an Argument or a geometric quantity."""
    (domain,) = terminal.ufl_domains()[:1]
    return domain.unique()


def terminals_in(form: ufl.Form) -> Iterator[Any]:
    """The UFL terminals of a form's integrands, some of them more than once."""
    for integral in form.integrals():
        yield from traverse_unique_terminals(integral.integrand())


def views_of(function: fd.Function) -> Iterator[tuple[fd.Function, Callable[..., fd.Function]]]:
    """The subfunctions and components made so far that share this Function's values.

    Each comes with a callable that extracts the same view from another Function.
    """
    for name in ("subfunctions", "_components"):
        for index, view in enumerate(vars(function).get(name, ())):
            if view is not function:

                def extract(
                    whole: fd.Function, name: str = name, index: int = index
                ) -> fd.Function:
                    return getattr(whole, name)[index]

                yield view, extract
                for inner, extract_inner in views_of(view):
                    yield inner, lambda whole, a=extract, b=extract_inner: b(a(whole))


def storage_of(function: fd.Function) -> list[Any]:
    """PyOP2's array for each part of a Function. Several Functions may share one."""
    return list(function.dat) if is_mixed(function.function_space()) else [function.dat]


def function_like(old: fd.Function, space: Any, storage: Sequence[Any]) -> fd.Function:
    """A Function of the same class, name and label, on these arrays or, for None, new ones."""
    arrays = [
        part.make_dat() if each is None else each for part, each in zip(space, storage, strict=True)
    ]
    new = fd.Function.__new__(type(old), space)
    values = op2.MixedDat(arrays) if is_mixed(space) else arrays[0]
    fd.Function.__init__(new, space, values, old.name())
    new.rename(label=old.label())
    return new


def counterpart_of(function: fd.Function, mesh: fd.MeshGeometry) -> Callable[[Any], Any] | None:
    """If a Function belongs to its mesh, a callable that takes the same one from another mesh."""
    if function is mesh.coordinates:
        return lambda new: new.coordinates
    return (lambda new: new.cell_sizes) if function is vars(mesh).get("cell_sizes") else None


def has_own_nodes(bc: fd.DirichletBC) -> bool:
    """Whether a subclass or a script has chosen other nodes than those of the sub-domain."""
    if any(getattr(type(bc), n) is not getattr(fd.DirichletBC, n) for n in ("nodes", "node_set")):
        return True
    if "nodes" not in vars(bc):
        return False
    space = bc.function_space()
    try:
        usual = fd.DirichletBC(space, 0, bc.sub_domain).nodes
    except (LookupError, TypeError, ValueError):  # the sub-domain is only a placeholder
        return True
    return any(space.comm.allgather(not np.array_equal(np.unique(usual), np.unique(bc.nodes))))


def value_of(bc: fd.DirichletBC) -> Any:
    """What a condition imposes at present, as it was given and before any interpolation."""
    if update := vars(bc).get("_function_arg_update"):
        source = getattr(update, "func", update).__self__  # an Interpolator or a Projector
        return source.operand if hasattr(source, "operand") else source.source
    return vars(bc).get("_function_arg", bc._original_arg)


def _space_or_dual_on(space: Any, mesh: fd.MeshGeometry) -> Any:
    if ufl.duals.is_dual(space):
        return space_on(space.dual(), mesh).dual()
    return space_on(space, mesh)


def _recipe_of_expression(expression: Any) -> Recipe:
    graph = Graph([expression])
    if graph.leaves and graph.leaves[0] is expression:
        raise InputError(
            f"the UFL coefficient {expression} is no Firedrake Function, so it cannot be carried"
        )
    return Recipe(graph.leaves, lambda *leaves: graph.copied(leaves, graph.is_like(leaves))[0])


def _recipe_of_integrals(form: ufl.Form) -> Recipe:
    graph, integrals = FormGraph(form), form.integrals()
    meshes, leaves = len(graph.meshes), len(graph.leaves)
    return Recipe(
        [*graph.meshes, *graph.leaves, *(each.subdomain_data() for each in integrals)],
        lambda *parts: graph.copied(parts[:meshes], parts[meshes : meshes + leaves]),
        subdomains=[each for integral in integrals for each in _subdomains_of(integral)],
    )


def _recipe_of_operator(operator: Any) -> Recipe:
    if type(operator) is not fd.Interpolate or operator.options.subset is not None:
        subset = " over a subset" * (type(operator) is fd.Interpolate)
        raise InputError(
            f"a symbolic {type(operator).__name__}{subset} cannot be carried to another grid; "
            "assemble it into a Function, or give its class a __carry__ method"
        )
    options = asdict(operator.options)
    return Recipe(
        operator.argument_slots(), lambda dual, operand: fd.Interpolate(operand, dual, **options)
    )


def _subdomains_of(measure: ufl.Integral | ufl.Measure) -> list[tuple[Any, str, Any]]:
    if measure.ufl_domain() is None:
        return []
    kind = "cell" if measure.integral_type() == "cell" else "facet"
    return [(measure.ufl_domain(), kind, measure.subdomain_id())]


def _recipe_of_dirichlet(bc: fd.DirichletBC) -> Recipe:
    name, has_hook = type(bc).__name__, hasattr(bc, "__carry__")
    if not has_hook and has_own_nodes(bc):
        raise InputError(
            f"this {name} chooses its own nodes, whose numbers mean nothing on another grid; give "
            "its class a method __carry__(self, carry) that returns the same condition on "
            "carry(self.function_space())"
        )
    space, original, present = bc.function_space(), bc._original_arg, value_of(bc)
    attributes = added_attributes(bc, fd.DirichletBC, _OF_CONDITIONS.split())
    # `homogenize`, or an assignment to `function_arg`, changes the value but not the original.
    is_changed = present is not original

    def build(new: Any, space: Any, original: Any, present: Any, attributes: Any) -> None:
        vars(new).update(attributes)  # first, since a subclass's `function_arg` may need them
        fd.DirichletBC.__init__(new, space, original, bc.sub_domain)
        if is_changed:
            new.function_arg = present

    return Recipe(
        [space, original, present, attributes],
        build,
        empty=lambda: object.__new__(type(bc)),
        subdomains=[] if has_hook else [(space.mesh().unique(), "facet", bc.sub_domain)],
        bounds=attributes.get("bounds") or (),  # of Irksome's BoundsConstrainedDirichletBC
    )


def _rebuilt_null_space(old: fd.VectorSpaceBasis, vectors: tuple[fd.Function, ...]) -> Any:
    copies = [vector.copy(deepcopy=True) for vector in vectors]
    basis = fd.VectorSpaceBasis(copies or None, constant=old._constant, comm=old.comm)
    if copies:
        basis.orthonormalize()
    return basis
