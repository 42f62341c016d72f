"""What the tests that compare indicators with a textbook's share."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, dS, ds, dx, inner
from helpers import jittered_square, noise

# A random `u` solves no form.
UNSOLVED = pytest.mark.filterwarnings("ignore:u does not solve F")
SOLVED = pytest.mark.filterwarnings("error:u does not solve F")


class Setting:
    """A mesh and a random `u`, which need be no solution for two indicators to be compared."""

    def __init__(self, space_on, mesh=None):
        self.mesh = mesh or jittered_square(4)
        self.V = space_on(self.mesh)
        self.u, self.v = noise(self.V), fd.TestFunction(self.V)
        self.x, self.n = fd.SpatialCoordinate(self.mesh), fd.FacetNormal(self.mesh)
        self.h, self.e = fd.CellDiameter(self.mesh), fd.FacetArea(self.mesh)
        self.inner_e = self.e
        if len(self.n) == 1:
            self.e, self.inner_e = self.h, avg(self.h)
        elif len(self.n) == 3:
            self.e = self.inner_e = fd.sqrt(self.e)
        self.q = fd.TestFunction(fd.FunctionSpace(self.mesh, "DG", 0))

    def textbook(self, cell, flux_jump, boundary=()):
        form = self.h**2 * square(cell) * self.q * dx(degree=22)
        form += self.inner_e * square(flux_jump) * avg(self.q) * dS(degree=22)
        for tag, residual in dict(boundary).items():
            form += self.e * square(residual) * self.q * ds(tag, degree=22)
        return form


def lagrange(degree, family="CG"):
    return lambda mesh: fd.FunctionSpace(mesh, family, degree)


def square(value):
    return inner(value, value)


def relative_error(eta, squares):
    """The greatest relative difference on a cell."""
    expected = np.sqrt(fd.assemble(squares).dat.data_ro)
    return eta.comm.allreduce(np.abs(eta.dat.data_ro / expected - 1).max(initial=0), op=max)


def estimate(eta):
    with eta.dat.vec_ro as values:
        return values.norm()
