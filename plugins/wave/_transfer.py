"""The solution's way to another grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Overlap, migrate_coefficients

from ._system import System


def projected(old: System, new: System, vectors: list[np.ndarray]) -> list[np.ndarray]:
    """The interpolants, with what merged cells lost put back by the new grid's own mass matrix.

    That is the L² projection. With lumping it is nearly so, and smears nothing that was kept.
    """
    space, overlap = new.space, Overlap(old.space.forest, new.space.forest)
    values = np.stack([old.space.by_cell(each) for each in vectors], axis=-1)
    nodal = migrate_coefficients(overlap, space.element.ufl, values, "interpolate")
    results = [space.joined(each) for each in np.moveaxis(nodal, -1, 0)]
    if overlap.coarsens:
        lost = migrate_coefficients(overlap, space.element.ufl, values, "mass") - nodal
        for result, moments in zip(
            results, np.moveaxis(new.mass_blocks @ lost, -1, 0), strict=True
        ):
            result += new.inverse_mass(space.summed(moments))
    return results


def restore_integral(old: System, before: np.ndarray, new: System, after: np.ndarray) -> None:
    """Gives back the little that held nodes and the density's quadrature took from rho times it.

    It goes where the field is, so that quiet parts stay quiet.
    """
    shape = abs(after)
    shape[new.held] = 0
    wanted, present, room = new.products(
        (old.node_masses, before), (new.node_masses, after), (new.node_masses, shape)
    )
    if abs(wanted - present) < room:
        after += (wanted - present) / room * shape
