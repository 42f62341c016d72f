"""Geometric multigrid: coarser levels of a grid, transfers, and how Firedrake finds them."""
