"""The fields of a solution: how continuous each is, and which of its derivatives a form tests."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import sobolevspace

from samoa_fd._errors import InputError
from samoa_fd.estimators._probing import generic_values, vanishes
from samoa_fd.estimators._substitution import factors_of, in_the_limit, order_in_argument

Component = tuple[int, ...]

# Firedrake declares these to be in a space to which they do not conform.
_NONCONFORMING = ("Morley", "Mardal-Tai-Winther", "Nonconforming")
_UNSUPPORTED = ("HDiv Trace", "Quadrature", "Boundary Quadrature")


@dataclass(frozen=True, eq=False)
class Field:
    """One subspace of a mixed space, or the whole of any other space."""

    index: int
    space: Any
    components: list[Component]  # its places in u
    is_fourth_order: bool  # whether second derivatives are tested, other than by a stabilisation

    @property
    def sobolev_space(self) -> Any:
        return self.space.ufl_element().sobolev_space

    @property
    def is_partly_continuous(self) -> bool:
        """Whether only the normal or only the tangential components are continuous."""
        return self.sobolev_space in (ufl.HDiv, ufl.HCurl)

    @property
    def is_nonconforming(self) -> bool:
        return str(self.space.ufl_element().family()).startswith(_NONCONFORMING)

    @property
    def has_slopes(self) -> bool:
        """Whether neighbours share unknowns for the normal derivative, as C¹ elements do."""
        return self.sobolev_space in (ufl.H2, sobolevspace.H3) or (
            self.space.ufl_element().family() == "Hermite"
            and self.space.mesh().topological_dimension == 1
        )

    def rows(self) -> Iterator[list[Component]]:
        """The components of each vector in H(div) or H(curl). A tensor has one in each row."""
        length = self.space.value_shape[-1]
        for start in range(0, len(self.components), length):
            yield self.components[start : start + length]


def fields_of(u: fd.Function, cell_integrands: list[Any]) -> list[Field]:
    """The fields that are not in Real spaces, whose equations the solution meets exactly."""
    dimension, places = u.function_space()[0].mesh().geometric_dimension, np.ndindex(u.ufl_shape)
    curved = [each for each in cell_integrands if order_in_argument(each) > 1]
    fields = []
    for index, space in enumerate(u.function_space()):
        components = list(itertools.islice(places, int(space.value_size)))
        if space.ufl_element().family() != "Real":
            is_fourth_order = any(tests_curvature(each, components, dimension) for each in curved)
            fields.append(Field(index, space, components, is_fourth_order))
    return fields


def check_element(element: Any) -> None:
    if (
        element.family() in _UNSUPPORTED
        or element.sobolev_space in (ufl.HEin, ufl.HDivDiv, sobolevspace.HCurlDiv)
        or element.mapping().startswith("double")
    ):
        raise InputError(
            f"no residual indicator is derived for the element {element}, as for no trace, "
            "quadrature or Piola-mapped tensor element; use kelly_indicator on another field"
        )


def tests_curvature(integrand: Any, components: list[Component], dimension: int) -> bool:
    """Whether second derivatives of these components remain in the limit of zero cell size."""
    return not all(
        vanishes(in_the_limit(factors_of(integrand, each, dimension, 2))) for each in components
    )


def kernel_maps(field: Field, flux: Any) -> list[np.ndarray] | None:
    """Matrices A such that the fields A grad φ span the kernel of the space's derivative.

    They give the gradients in H(curl), and the curls in H(div). The result is None unless
    `flux : grad v` depends on that derivative alone, as it does not in a viscous term.
    """
    values = generic_values(flux)
    identity = np.eye(len(values))
    if field.sobolev_space == ufl.HCurl:
        rest, maps = values + values.T, [identity]
    else:
        pairs = itertools.combinations(identity, 2)
        rest = values - values[0, 0] * identity
        maps = [np.outer(a, b) - np.outer(b, a) for a, b in pairs]
    return maps if abs(rest).max() <= 1e-13 * abs(values).max() else None
