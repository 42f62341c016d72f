"""Copies UFL expressions and forms with other terminals, and with what UFL has derived from them.

Firedrake expands a matrix's derivatives and hashes each form, which takes longer than assembling it
on a small mesh. If the new terminals are like the old ones, both results are copied instead.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import ufl
from firedrake.assemble import BaseFormAssembler
from ufl.core.base_form_operator import BaseFormOperator

_EXPANDED = "samoa_expanded"  # the key in a form's cache
_ON_A_MESH = (ufl.Coefficient, ufl.Argument, ufl.classes.GeometricQuantity, BaseFormOperator)
_firedrake_expand = BaseFormAssembler.expand_derivatives_form


class Graph:
    """The nodes of some expressions that depend on a mesh. The `leaves` are those that name one."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self._expressions, self._operators = expressions, []
        leaves: dict[Any, list[int]] = {}  # equal leaves may be several objects
        depends: dict[int, bool] = {}
        waiting = [(each, False) for each in reversed(expressions)]
        while waiting:
            node, has_operands = waiting.pop()
            if has_operands:
                depends[id(node)] = any(depends[id(each)] for each in node.ufl_operands)
                self._operators += [node] * depends[id(node)]
            elif id(node) in depends:
                continue
            elif (is_leaf := _is_leaf(node.__class__)) or node._ufl_is_terminal_:
                depends[id(node)] = is_leaf
                if is_leaf:
                    leaves.setdefault(node, []).append(id(node))
            else:
                waiting += [(node, True), *((each, False) for each in node.ufl_operands)]
        self.leaves, self._ids = list(leaves), list(leaves.values())

    def is_like(self, leaves: Sequence[Any]) -> bool:
        """Whether UFL would simplify, sort and hash the expressions alike with these leaves."""
        counts = []
        for old, new in zip(self.leaves, leaves, strict=True):
            if isinstance(old, BaseFormOperator) or _kind_of(old) != _kind_of(new):
                return False
            counts += [(old.count(), new.count())] if isinstance(old, ufl.Coefficient) else []
        return all(a[1] < b[1] for a, b in itertools.pairwise(sorted(counts)))

    def copied(self, leaves: Sequence[Any], is_like: bool) -> list[Any]:
        """The expressions with other leaves."""
        new = {key: leaf for keys, leaf in zip(self._ids, leaves, strict=True) for key in keys}
        for node in self._operators:
            operands = tuple(new.get(id(each), each) for each in node.ufl_operands)
            if is_like and (slots := _slots_of(node.__class__)) is not None:
                new[id(node)] = copy = object.__new__(type(node))
                for name in slots:
                    if hasattr(node, name):
                        setattr(copy, name, getattr(node, name))
                copy.ufl_operands, copy._hash = operands, None
            else:
                new[id(node)] = node._ufl_expr_reconstruct_(*operands)
        return [new.get(id(each), each) for each in self._expressions]


class FormGraph:
    """A form, and its expansion if Firedrake has made one, as its `meshes` and `leaves`."""

    def __init__(self, form: ufl.Form) -> None:
        expanded = form._cache.get(_EXPANDED, form)
        self._forms = [form] if expanded is form else [form, expanded]
        self._integrals = [integral for each in self._forms for integral in each.integrals()]
        self._graph = Graph([integral.integrand() for integral in self._integrals])
        self.meshes = list(dict.fromkeys(each.ufl_domain() for each in self._integrals))
        self.leaves = self._graph.leaves

    def copied(self, meshes: Sequence[Any], leaves: Sequence[Any]) -> ufl.Form:
        is_like = self._has_one_mesh() and self._graph.is_like(leaves)
        is_like = is_like and _coordinates_of(meshes) == _coordinates_of(self.meshes)
        mesh_after = dict(zip(self.meshes, meshes, strict=True))
        integrals = (
            old.reconstruct(integrand, domain=mesh_after[old.ufl_domain()])
            for old, integrand in zip(
                self._integrals, self._graph.copied(leaves, is_like), strict=True
            )
        )
        forms = [ufl.Form([*itertools.islice(integrals, len(f.integrals()))]) for f in self._forms]
        if is_like:
            for old, new in zip(self._forms, forms, strict=True):
                new._signature = old._signature
            if len(forms) > 1:
                forms[0]._cache[_EXPANDED] = forms[1]
        return forms[0]

    def _has_one_mesh(self) -> bool:
        meshes = {
            mesh for leaf in self.leaves for each in leaf.ufl_domains() for mesh in each.meshes
        }
        return len(meshes.union(self.meshes)) == 1


@cache
def keep_expansions() -> None:
    """Has Firedrake expand the derivatives of a form on a grid's mesh only once."""
    BaseFormAssembler.expand_derivatives_form = staticmethod(_expanded)


def _expanded(form: Any, parameters: Any) -> Any:
    is_plain = type(form) is ufl.Form and "scalar_type" not in (parameters or ())
    if is_plain and _EXPANDED in form._cache:
        return form._cache[_EXPANDED]
    result = _firedrake_expand(form, parameters)
    if is_plain and type(result) is ufl.Form and result.integrals():
        topology = getattr(result.integrals()[0].ufl_domain(), "topology", None)
        if hasattr(topology, "_samoa_numbering"):
            form._cache[_EXPANDED] = result
    return result


@cache
def _is_leaf(kind: type) -> bool:
    return issubclass(kind, _ON_A_MESH)


@cache
def _slots_of(kind: type) -> list[str] | None:
    """The attributes of one of UFL's own operators, apart from its operands; None for any other."""
    if not kind.__module__.startswith("ufl.") or kind.__dictoffset__:
        return None
    names = {name for each in kind.__mro__ for name in vars(each).get("__slots__", ())}
    return sorted(names - {"ufl_operands", "_hash", "__weakref__"})


def _kind_of(leaf: Any) -> Any:
    if not isinstance(leaf, ufl.Coefficient | ufl.Argument):
        return type(leaf)
    space = leaf.ufl_function_space()
    return type(space), space.ufl_element(), space.label(), getattr(space, "component", None)


def _coordinates_of(meshes: Sequence[Any]) -> list[Any]:
    return [mesh.ufl_coordinate_element() for mesh in meshes]
