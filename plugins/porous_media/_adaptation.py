"""The refinement indicators, and the transfer of the saturation to a new grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Overlap

from ._cells import Cells
from ._pressure import Flow
from ._transport import Saturation, limited
from ._upscaling import RockTree

_FRONT_TOLERANCE = 0.05  # the jump in effective saturation that a finest cell may have
# The squared error of the pressure in the energy norm, relative to the viscous dissipation, that
# would be reached if all cells were of the finest level and just met their tolerance.
_PRESSURE_TOLERANCE = 0.075


def pressure_indicator(cells: Cells, flow: Flow) -> np.ndarray:
    """The square of the pressure's robust residual indicator, in W, without the wells' terms.

    Normal fluxes are continuous, and the residual within a cell without a well is 0. So only the
    pressure's jumps along the edges remain, weighted by the harmonic mean of the conductivities.
    """
    rise = 2 * (flow.pressure[:, [1, 2, 0]] - flow.pressure[:, [2, 0, 1]]) * cells.orientation
    own = cells.rock.permeability.min(axis=1) * flow.mobility * cells.thickness
    neighbours = cells.across_sides(own)
    harmonic = 2 * own[:, None] * neighbours / (own[:, None] + neighbours)
    return (harmonic * (rise - cells.across_sides(rise)) ** 2).sum(axis=1) / 24


def level_changes(
    cells: Cells,
    tree: RockTree,
    flow: Flow,
    saturations: tuple[np.ndarray, np.ndarray],
    max_level: int,
    tolerance: float,
) -> np.ndarray:
    """The bisections that each cell needs, or minus the coarsenings that it allows.

    The `saturations` are the present means and their forecast for the next adaptation. The greater
    of two indicators decides, each scaled so that 1 is the tolerance. One is for saturation fronts.
    The other adds the pressure's error to the dissipation times the uncertainty of the upscaled
    permeability, so a cell is refined where flow passes it and the bounds on that differ.
    """
    forest, team = cells.forest, cells.team
    finest_area = np.ldexp(cells.areas, forest.level.astype(np.int32) - max_level)
    domain_area = team.total(cells.areas)

    jump = np.max(
        [abs(each[:, None] - cells.across_sides(each)).max(axis=1) for each in saturations], axis=0
    )
    # A front may cross a cell before the next adaptation, and leave no jump at either time.
    change = abs(saturations[1] - saturations[0])
    jump = np.maximum(jump, np.where(change > 2 * _FRONT_TOLERANCE * tolerance, change / 2, 0))
    relative_porosity = cells.rock.porosity * domain_area / tree.pore_area
    relative_size = np.sqrt(cells.areas / finest_area)
    front = jump * relative_porosity * relative_size / (_FRONT_TOLERANCE * tolerance)

    dissipation = team.total(flow.dissipation)
    allowed = _PRESSURE_TOLERANCE * tolerance**2 * dissipation * finest_area / domain_area + 1e-300
    residual = pressure_indicator(cells, flow)

    def indicator(up: int) -> np.ndarray:
        """The indicator with the rock of the cell's ancestor `up` levels above it."""
        uncertainty = (flow.dissipation * tree.on(forest, up).uncertainty).sum(axis=1)
        return np.maximum(front, np.sqrt((residual + uncertainty) / allowed))

    # A bisection roughly halves the indicator.
    refine = np.ceil(np.log2(np.maximum(indicator(0), 1))).astype(np.int64)
    coarsen = (indicator(1) < 0.4) * (1 + (indicator(2) < 0.2))
    return np.where(refine > 0, refine, -coarsen)


def transferred(old: Cells, new: Cells, tree: RockTree, state: Saturation) -> Saturation:
    """The saturation on the new cells, with the same water volume and within [0, 1].

    Each old cell's linear function takes its mean at the centroid of the pore volume, so that its
    children hold exactly its water. Cells that merge are averaged by pore volume.
    """
    overlap = Overlap(old.forest, new.forest)
    centre = old.corners.mean(axis=1) + old.rock.pore_centroid
    gradient = old.gradient(state.deviation)
    departures = np.einsum("ckd,cd->ck", old.corners - centre[:, None], gradient)
    headroom = np.where(departures > 0, 1 - state.mean[:, None], state.mean[:, None])
    factors = headroom / np.maximum(abs(departures), headroom + 1e-300)
    gradient *= factors.min(axis=1, initial=1)[:, None]

    columns = [state.mean, old.pore_volumes, centre, gradient]
    pieces = overlap.fetched(np.column_stack(columns))[overlap.old_cell]
    centres, merging = new.corners.mean(axis=1), overlap.merging
    offsets = (centres + new.rock.pore_centroid)[overlap.new_cell] - pieces[:, 2:4]
    values = pieces[:, 0] + np.where(merging, 0, (offsets * pieces[:, 4:]).sum(axis=1))
    weights = np.where(merging, pieces[:, 1], 1) + 1e-200
    sums = np.add.reduceat(
        weights[:, None] * np.column_stack([np.ones_like(values), values, pieces[:, 4:]]),
        overlap.first_pieces,
    )
    mean, gradient = np.clip(sums[:, 1] / sums[:, 0], 0, 1), sums[:, 2:] / sums[:, :1]
    deviation = np.einsum("ckd,cd->ck", centres[:, None] - new.corners, gradient) / 2
    return limited(new, mean, np.ascontiguousarray(deviation))
