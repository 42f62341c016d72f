"""Transfer of the solution to another grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Overlap, migrate_coefficients

from ._system import System


def projected(old: System, new: System, vectors: list[np.ndarray]) -> list[np.ndarray]:
    """The vectors on the new grid: their interpolants, corrected for what merged cells lost.

    The correction solves with the new grid's mass matrix, which makes this the L² projection. With
    a lumped mass it is nearly so, and smears nothing in cells that were kept.
    """
    space, overlap = new.space, Overlap(old.space.forest, new.space.forest)
    values = np.stack([old.space.by_cell(each) for each in vectors], axis=-1)
    nodal = migrate_coefficients(overlap, space.element.ufl, values, "interpolate")
    results = [space.from_cells(each) for each in np.moveaxis(nodal, -1, 0)]
    if overlap.coarsens:
        lost = migrate_coefficients(overlap, space.element.ufl, values, "mass") - nodal
        for result, moments in zip(
            results, np.moveaxis(new.mass_blocks @ lost, -1, 0), strict=True
        ):
            result += new.inverse_mass(space.assemble(moments))
    return results


def restore_integral(old: System, before: np.ndarray, new: System, after: np.ndarray) -> None:
    """Corrects `after` in place, so that rho times it has the same integral as with `before`.

    Dirichlet nodes and the quadrature of the density change that integral slightly. The correction
    is proportional to |after|, so that regions at rest stay at rest. It is left out if it would be
    as large as the field itself.
    """
    weights = abs(after)
    weights[new.dirichlet_nodes] = 0
    wanted, present, capacity = new.dot_products(
        (old.node_masses, before), (new.node_masses, after), (new.node_masses, weights)
    )
    if abs(wanted - present) < capacity:
        after += (wanted - present) / capacity * weights
