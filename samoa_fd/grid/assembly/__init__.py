"""Forms assembled by kernels that are compiled once and reused on every mesh."""
