"""Between values at a basis's nodes and Firedrake's DG functions of its degree."""

from samoa_fd.toolkit import Nodal as Nodal
