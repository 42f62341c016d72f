"""Migration of the elements whose space on a grid need not lie in that on a finer grid."""
