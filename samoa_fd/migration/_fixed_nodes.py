"""Finds the entries of a Function that boundary conditions fix, and sets them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from samoa_fd.grid._plex import Numbering


def entries_of(function: fd.Function, write: bool = False) -> np.ndarray:
    """A view (nodes, components) of a rank's own values."""
    data = function.dat.data if write else function.dat.data_ro
    return data.reshape(len(data), function.dat.cdim)


def impose(
    bcs: Sequence[fd.DirichletBC], function: fd.Function, numbering: Numbering
) -> np.ndarray:
    """Applies the conditions, and returns which of the Function's `entries_of` they fix.

    A condition's space may be restricted or part of a mixed one, and so number its nodes in another
    way. Each is therefore applied in its own space, and the values are copied cell by cell.
    """
    if not bcs:
        return np.zeros(entries_of(function).shape, bool)
    fixed = fd.Function(function.function_space())
    for bc in bcs:
        for target, change in ((function, bc.apply), (fixed, lambda f, bc=bc: bc.set(f, 1))):
            whole, part = _whole_and_part(bc.function_space(), function.ufl_element())
            numbering.set_coefficients(part, numbering.coefficients(target))
            change(whole)
            numbering.set_coefficients(target, numbering.coefficients(part))
    return entries_of(fixed) != 0


def _whole_and_part(space: Any, element: Any) -> tuple[fd.Function, fd.Function]:
    """A Function in the outermost space around `space`, and its view that has the `element`."""
    if space.parent is None:
        whole = fd.Function(space)
        return whole, whole
    whole, part = _whole_and_part(space.parent, element)
    if part.ufl_element() == element:
        return whole, part
    return whole, part.sub(space.index if space.component is None else space.component)
