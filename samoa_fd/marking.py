"""Marks for `grid.adapted` from an indicator `eta`, a DG0 Function on any mesh of triangles.

Each strategy returns a DG0 Function: 1 to refine, -1 to allow coarsening, and 0. With `smoothing`,
that many layers of cells around the marked ones are refined too. With `max_cells`, only as many
of the worst cells are refined as keep the new grid within that number.
"""

from samoa_fd.estimators._marking import doerfler, fixed_number, maximum, threshold

__all__ = ["doerfler", "fixed_number", "maximum", "threshold"]
