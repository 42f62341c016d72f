"""Sod's shock tube: the Euler equations from a flux, a wave speed and boundary states in UFL.

[mpiexec -n N] python demos/sod.py
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import brentq

import samoa_fd as sfd
from samoa_fd.plugins.conservation_law import ConservationSystem

GAMMA, END = 1.4, 0.2
LEFT, RIGHT = (1.0, 1.0), (0.125, 0.1)  # density and pressure, at rest on either side of x = 0.5
POINTS = np.column_stack([(np.arange(2000) + 0.5) / 2000, np.full(2000, 0.04)])


def momentum(u):
    return as_vector([u[1], u[2]])


def pressure(u):
    return (GAMMA - 1) * (u[3] - dot(momentum(u), momentum(u)) / (2 * u[0]))


def flux(u):
    m, p = momentum(u), pressure(u)
    stress = outer(m, m) / u[0] + p * Identity(2)
    return [m, stress[0, :], stress[1, :], (u[3] + p) * m / u[0]]


def wave_speed(u, n):
    return abs(dot(momentum(u), n)) / u[0] + sqrt(GAMMA * pressure(u) / u[0])


def wall(u, n):
    mirrored = momentum(u) - 2 * dot(momentum(u), n) * n
    return [u[0], mirrored[0], mirrored[1], u[3]]


def at_rest(density, pressure):
    return as_vector([density, 0, 0, pressure / (GAMMA - 1)])


def gas(grid, initial, boundaries, **options):
    return ConservationSystem(
        grid,
        names=["density", "momentum_x", "momentum_y", "energy"],
        flux=flux,
        wave_speed=wave_speed,
        positive=lambda u: [u[0], pressure(u)],
        outputs={"pressure": pressure},
        initial=initial,
        boundaries=boundaries,
        **options,
    )


def tube(**options):
    left, right = at_rest(*LEFT), at_rest(*RIGHT)
    return gas(
        sfd.SierpinskiGrid.rectangle(10, 1, 1.0, 0.1),
        lambda x: conditional(x[0] < 0.5, left, right),
        {1: left, 2: right, 3: wall, 4: wall},
        **options,
    )


def exact_density(x, t):
    """A fan runs left, and a contact and a shock run right."""
    (rho_l, p_l), (rho_r, p_r) = LEFT, RIGHT
    c_l, mu = np.sqrt(GAMMA * p_l / rho_l), (GAMMA - 1) / (GAMMA + 1)

    def behind_fan(p):
        return 2 * c_l / (GAMMA - 1) * (1 - (p / p_l) ** ((GAMMA - 1) / (2 * GAMMA)))

    def behind_shock(p):
        return (p - p_r) * np.sqrt((1 - mu) / (rho_r * (p + mu * p_r)))

    p = brentq(lambda p: behind_fan(p) - behind_shock(p), p_r, p_l)
    velocity, shocked, xi = behind_fan(p), rho_r * (p + mu * p_r) / (p_r + mu * p), (x - 0.5) / t
    sound = np.clip((1 - mu) * c_l - mu * xi, c_l - (GAMMA - 1) / 2 * velocity, c_l)
    ahead = np.where(xi < velocity * shocked / (shocked - rho_r), shocked, rho_r)
    return np.where(xi < velocity, rho_l * (sound / c_l) ** (2 / (GAMMA - 1)), ahead)


def error(sod):
    """Of the density, in L¹ along the tube."""
    return np.abs(sod.probe(POINTS) - exact_density(POINTS[:, 0], sod.time)).mean()


def main(picture="sod.png", levels=(6, 8, 10)):
    figure, axes = plt.subplots(layout="constrained")
    errors = []
    for level in levels:
        sod = tube(min_level=2, max_level=level)
        sod.advance(END)
        errors.append(error(sod))
        axes.plot(POINTS[:, 0], sod.probe(POINTS), label=f"up to level {level}")
        PETSc.Sys.Print(f"level {level}: {sod.grid.num_cells:,} cells, error {errors[-1]:.2e}")
    axes.plot(POINTS[:, 0], exact_density(POINTS[:, 0], END), "k:", label="exact")
    axes.set(xlabel="x", ylabel="density", title=f"Sod's tube at t = {END}")
    axes.legend()
    if COMM_WORLD.rank == 0:
        figure.savefig(picture, dpi=130)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    main()
