"""The data of rho u_tt - div(rho c² grad u) = f, read and checked against a grid's roots."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from samoa_fd.toolkit import Field, FieldLike, Forest, as_field

BOUNDARY_WORDS = ("fixed", "free", "absorbing")


class Problem:
    """The fields and the boundary conditions. Boundaries are arrays of the roots' edges.

    `absorbing` is one such array. `dirichlet` pairs each Dirichlet boundary with its field of u,
    and `driven` lists those whose u varies in time.
    """

    def __init__(
        self,
        forest: Forest,
        fields: Mapping[str, FieldLike | None],
        boundaries: Mapping[int, FieldLike],
    ) -> None:
        roots = forest.roots

        def read(source: FieldLike | None, name: str) -> Field:
            return as_field(0.0 if source is None else source, name).over(roots)

        self.speed, self.density, self.initial, self.initial_rate = (
            read(fields[name], name) for name in ("speed", "density", "initial", "initial_rate")
        )
        self.source = None if fields["source"] is None else read(fields["source"], "source")
        for each in (self.speed, self.density):
            if each.varies_in_time:
                raise each.error(
                    "it varies in time, but the speed and the density must not; give a field of x "
                    "and y only"
                )

        kinds = {
            tag: kind.lower() if isinstance(kind, str) and kind.lower() in BOUNDARY_WORDS else kind
            for tag, kind in sorted(boundaries.items())
        }
        edges = roots.edges_under(kinds)
        absorbing = [edges[tag] for tag, kind in kinds.items() if kind == "absorbing"]
        self.absorbing = np.concatenate([np.empty(0, int), *absorbing])
        self.dirichlet = [
            (edges[tag], read(0.0 if kind == "fixed" else kind, f"boundaries[{tag}]"))
            for tag, kind in kinds.items()
            if kind not in ("free", "absorbing")
        ]
        self.driven = [edges for edges, value in self.dirichlet if value.varies_in_time]
        self.is_forced = bool(self.source or self.driven)


def positive(field: Field, points: np.ndarray) -> np.ndarray:
    """The field's values at the points, or an InputError if any is not above 0."""
    values = field(points)
    if (values <= 0).any():
        x, y = points.reshape(-1, 2)[values.argmin()]
        raise field.error(
            f"it must be above 0, but is {values.min():g} at x = {x:g}, y = {y:g}; give a field "
            "that is positive on the whole domain"
        )
    return values
