"""Boundary conditions: a given pressure or a given inflow of water, and otherwise no flow."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import Field, FieldLike, Forest, as_field

from ._cells import Cells


class Boundaries:
    """The fields by boundary id: `pressure` in Pa, and `inflow` as a Darcy velocity in m/s."""

    def __init__(
        self, forest: Forest, pressure: Mapping[int, FieldLike], inflow: Mapping[int, FieldLike]
    ) -> None:
        roots = forest.roots
        self.pressure, self.inflow = (
            {tag: as_field(each, f"{name}[{tag}]").over(roots) for tag, each in given.items()}
            for name, given in (("pressure", pressure), ("inflow", inflow))
        )
        edges = {}
        for tag, field in [*self.pressure.items(), *self.inflow.items()]:
            try:
                edges[field.name] = roots.boundary_edges_with(tag)
            except InputError as error:
                raise field.error(str(error)) from None
        for a, b in itertools.combinations(edges, 2):
            if np.isin(edges[a], edges[b]).any():
                raise InputError(
                    f"{a} and {b} share edges, but an edge can have only one condition; leave one "
                    "of them out"
                )
        fields = [*self.pressure.values(), *self.inflow.values()]
        self.vary_in_time = any(each.varies_in_time for each in fields)


def on_sides(
    fields: Mapping[int, Field], cells: Cells, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cells' sides that the fields apply to, as 3 * cell + k, and the values at their middles.

    All ranks call it together.
    """
    forest, sides, values = cells.forest, [np.empty(0, int)], [np.empty(0)]
    outer = forest.boundary_edges
    with cells.team.together():
        for tag, field in fields.items():
            if not field.span[0] <= time <= field.span[1]:
                raise field.error(
                    f"it is needed at t = {time:g} s, but is given from t = {field.span[0]:g} to "
                    f"{field.span[1]:g} s only; extend the series to cover the whole run"
                )
            edges = outer[np.isin(forest.edge_root[outer], forest.roots.edge_tags[tag])]
            sides.append(forest.edge_sides[edges, 0])
            values.append(field(forest.edge_middles(edges), time))
    return np.concatenate(sides), np.concatenate(values)
