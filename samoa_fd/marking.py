"""Marking strategies, which turn an error indicator into marks for `SierpinskiGrid.adapted`.

The indicator `eta` is a DG0 Function on any mesh of intervals, triangles, quadrilaterals or
tetrahedra. Each strategy returns a DG0 Function: 1 to refine, -1 to allow coarsening, and 0 to
keep a cell. The marks do not depend on the number of ranks: indicators within a relative 1e-9 of
each other count as equal, and ties go by the cells' positions.
"""

from samoa_fd.estimators._marking import doerfler, fixed_number, maximum, threshold

__all__ = ["doerfler", "fixed_number", "maximum", "threshold"]
