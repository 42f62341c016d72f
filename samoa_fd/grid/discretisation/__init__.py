"""Function spaces' numberings, maps and sparsity on a grid's mesh, from whole arrays."""
