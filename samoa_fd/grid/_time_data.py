"""What Firedrake and Irksome know about time, and keep to themselves."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl

from samoa_fd.grid._garbage import referrers_of


def boundary_expression(bc: fd.DirichletBC) -> Any:
    """A condition's value as it was given, before any interpolation, or 0 for plain numbers."""
    given = bc._original_arg
    if isinstance(given, list | tuple) and any(isinstance(g, ufl.core.expr.Expr) for g in given):
        return ufl.as_tensor(given)
    return given if isinstance(given, ufl.core.expr.Expr) else ufl.zero()


def attributes_of_steppers(u: fd.Function) -> list[dict[str, Any]]:
    """The attributes of each of Irksome's steppers that advances `u`.

    Neither a form nor a Function refers to its stepper, so the garbage collector is asked what
    refers to `u`. It gives either an object or that object's dictionary.
    """
    found = (
        each if type(each) is dict else getattr(each, "__dict__", {}) for each in referrers_of(u)
    )
    return [
        each for each in found if each.get("u0") is u and {"t", "dt", "num_steps"} <= each.keys()
    ]
