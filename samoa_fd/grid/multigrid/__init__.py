"""A grid's coarser levels, and the hooks by which Firedrake's multigrid finds them."""
