"""Transfer of the solution to another grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Overlap

from ._system import System


def projected(old: System, new: System, vectors: list[np.ndarray]) -> list[np.ndarray]:
    """The vectors on the new grid: their interpolants, corrected for what merged cells lost.

    The correction solves with the new grid's mass matrix, which makes this the L² projection. With
    a lumped mass it is nearly so, and smears nothing in cells that were kept.
    """
    space, overlap = new.space, Overlap(old.space.forest, new.space.forest)
    library, size, results = space.element.library, space.size + len(space.ghosts), []
    pieces = library.struct(
        "Pieces",
        pieces=len(overlap.old_cell),
        old_cell=overlap.old_cell,
        new_cell=overlap.new_cell,
        old_level=overlap.fetched(overlap.old.level),
        new_level=overlap.new.level,
        old_corners=overlap.fetched(old.space.corners),
        new_corners=space.corners,
        new_nodes=space.local,
    )
    for vector in vectors:
        values, nodal = overlap.fetched(old.space.by_cell(vector)), np.empty(size)
        library.call("interpolate", pieces, values, nodal)
        results.append(nodal[: space.size])
        if overlap.coarsens:
            lost = np.zeros(size)
            library.call("add_lost_moments", pieces, values, nodal, new.masses, lost)
            results[-1] += new.inverse_mass(space.added_to_owners(lost))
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
