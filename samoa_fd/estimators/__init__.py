"""Error indicators and marking strategies, for grids and for Firedrake's own meshes."""

from samoa_fd._requirements import require_firedrake

require_firedrake()  # here, since `marking` and `toolkit` come this way before they need it
