"""The level that each cell should have, and the saturation's way to the new grid."""

from __future__ import annotations

import numpy as np

from samoa_fd.toolkit import Overlap

from ._cells import Cells
from ._pressure import Flow
from ._transport import Saturation, limited
from ._upscaling import RockTree

_FRONT = 0.05  # the jump in effective saturation that a cell of the finest level may have
_PRESSURE = 0.075  # the squared error over the flow's power, if all cells were of that level


def pressure_indicator(cells: Cells, flow: Flow) -> np.ndarray:
    """The square of the robust residual indicator, in W, but for the wells' own cells.

    Fluxes are continuous and cells have no residual, so only the pressure's jumps remain.
    """
    rise = 2 * (flow.pressure[:, [1, 2, 0]] - flow.pressure[:, [2, 0, 1]]) * cells.forwards
    own = cells.rock.permeability.min(axis=1) * flow.mobility * cells.thickness
    theirs = cells.beyond(own)
    harmonic = 2 * own[:, None] * theirs / (own[:, None] + theirs)
    return (harmonic * (rise - cells.beyond(rise)) ** 2).sum(axis=1) / 24


def wanted_steps(
    cells: Cells,
    tree: RockTree,
    flow: Flow,
    saturations: tuple[np.ndarray, np.ndarray],
    max_level: int,
    tolerance: float,
) -> np.ndarray:
    """The bisections that each cell asks for, or the coarsenings that it allows.

    The `saturations` are those of now and of the next adaptation.
    """
    forest, team = cells.forest, cells.team
    finest_area = np.ldexp(cells.areas, forest.level.astype(np.int32) - max_level)
    domain = team.total(cells.areas)

    jump = np.max(
        [abs(each[:, None] - cells.beyond(each)).max(axis=1) for each in saturations], axis=0
    )
    passing = abs(saturations[1] - saturations[0])
    jump = np.maximum(jump, np.where(passing > 2 * _FRONT * tolerance, passing / 2, 0))
    pores = cells.rock.porosity * domain / tree.pore_area
    front = jump * pores * np.sqrt(cells.areas / finest_area) / (_FRONT * tolerance)

    allowed = _PRESSURE * tolerance**2 * team.total(flow.power) * finest_area / domain + 1e-300
    residual = pressure_indicator(cells, flow)

    def need(up: int) -> np.ndarray:
        """With the rock of the cell's ancestor so many levels up. A bisection about halves it."""
        doubt = (flow.power * tree.on(forest, up).doubt).sum(axis=1)
        return np.maximum(front, np.sqrt((residual + doubt) / allowed))

    refine = np.ceil(np.log2(np.maximum(need(0), 1))).astype(np.int64)
    coarsen = (need(1) < 0.4) * (1 + (need(2) < 0.2))
    return np.where(refine > 0, refine, -coarsen)


def transferred(old: Cells, new: Cells, tree: RockTree, state: Saturation) -> Saturation:
    """Keeps the water's volume and the bounds. A plane counts from its cell's centre of pores."""
    overlap, centre = (
        Overlap(old.forest, new.forest),
        old.corners.mean(axis=1) + old.rock.pore_centre,
    )
    gradient = old.gradient(state.deviation)
    swing = np.einsum("ckd,cd->ck", old.corners - centre[:, None], gradient)
    room = np.where(swing > 0, 1 - state.mean[:, None], state.mean[:, None])
    gradient *= (room / np.maximum(abs(swing), room + 1e-300)).min(axis=1, initial=1)[:, None]

    columns = [state.mean, old.pore_volumes, centre, gradient]
    pieces = overlap.fetched(np.column_stack(columns))[overlap.old_cell]
    centres, merging = new.corners.mean(axis=1), overlap.merging
    arms = (centres + new.rock.pore_centre)[overlap.new_cell] - pieces[:, 2:4]
    values = pieces[:, 0] + np.where(merging, 0, (arms * pieces[:, 4:]).sum(axis=1))
    weights = np.where(merging, pieces[:, 1], 1) + 1e-200
    sums = np.add.reduceat(
        weights[:, None] * np.column_stack([np.ones_like(values), values, pieces[:, 4:]]),
        overlap.first_pieces,
    )
    mean, gradient = np.clip(sums[:, 1] / sums[:, 0], 0, 1), sums[:, 2:] / sums[:, :1]
    deviation = np.einsum("ckd,cd->ck", centres[:, None] - new.corners, gradient) / 2
    return limited(new, mean, np.ascontiguousarray(deviation))
