"""What explicit discontinuous Galerkin solvers share. Private."""
