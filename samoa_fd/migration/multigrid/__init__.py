"""Transfers between the levels of multigrid, as sparse matrices."""
