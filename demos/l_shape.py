"""Laplace's equation at a re-entrant corner, by an ordinary Firedrake script.

    python demos/l_shape.py        # or: mpiexec -n 2 python demos/l_shape.py

On uniform grids the H¹ error falls as N^(-1/3) at every degree p. Adaptivity restores N^(-p/2).
It draws l_shape.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import samoa_fd as sfd


def l_shape():
    """The square [-1, 1]² without its south-east quarter."""
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    triangles = [(0, k, k + 1) for k in range(1, 7)]
    return Mesh(mesh.plex_from_cell_list(2, triangles, np.array(points, float), COMM_WORLD))


def history(degree, most=20_000):
    """Rows of unknowns, cells, estimate and error."""
    grid, rows = sfd.SierpinskiGrid(l_shape()).refined(2), []
    while not rows or rows[-1][0] < most:
        x, y = SpatialCoordinate(grid.mesh)
        angle = atan2(-x - y, y - x) + 3 * pi / 4  # from 0 to 3 pi / 2, with its cut outside
        exact = (x**2 + y**2) ** (1 / 3) * sin(2 * angle / 3)

        V = FunctionSpace(grid.mesh, "CG", degree)
        u, v = Function(V), TestFunction(V)
        F, bc = dot(grad(u), grad(v)) * dx, DirichletBC(V, exact, "on_boundary")
        solve(F == 0, u, bc)

        eta = sfd.residual_indicator(F, u, bc)
        with eta.dat.vec_ro as values:
            error = sqrt(assemble(dot(grad(u - exact), grad(u - exact)) * dx(degree=10)))
            rows.append((V.dim(), grid.num_cells, values.norm(), error))
        grid = grid.adapted(sfd.marking.doerfler(eta, 0.5))
    return np.array(rows)


def main(degrees=(1, 2, 3), most=20_000):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    for degree in degrees:
        unknowns, cells, estimate, error = history(degree, most).T
        late = unknowns > 500
        rate = -np.polyfit(np.log(unknowns[late]), np.log(error[late]), 1)[0]
        ratio = estimate[late] / error[late]
        PETSc.Sys.Print(
            f"degree {degree}: rate {rate:.3f}; "
            f"the estimate is {ratio.min():.2f} to {ratio.max():.2f} times the error"
        )
        (line,) = left.loglog(unknowns, error, ".-", label=f"error, degree {degree}")
        left.loglog(unknowns, estimate, "--", color=line.get_color(), label="its estimate")
        right.semilogy(cells, ".-")
    left.set(xlabel="unknowns", ylabel="H¹ seminorm")
    right.set(xlabel="cycle", ylabel="cells")
    left.legend()
    if COMM_WORLD.rank == 0:
        figure.savefig("l_shape.png", dpi=100)


if __name__ == "__main__":
    main()
