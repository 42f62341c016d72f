"""The surface that the water lies on: a plane or a sphere, rotating or not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from samoa_fd import InputError
from samoa_fd.toolkit import within

Box = tuple[float, float, float, float]  # x0, x1, y0, y1

_ROTATION = 7.292115e-5  # 1/s (WGS 84)
_MAX_LATITUDE = 89.0


def describe_box(box: Sequence[float]) -> str:
    """A box as the command line takes it, for messages."""
    return ",".join(f"{edge:.9g}" for edge in box)


@dataclass(frozen=True)
class Earth:
    """The coordinates and the rotation. With `lonlat`, x and y are longitude and latitude."""

    lonlat: bool
    radius: float  # m
    coriolis: bool
    latitude: float | None  # of a plane, in degrees

    def __post_init__(self) -> None:
        within("radius", self.radius, 0, open=True)
        if self.latitude is not None:
            within("latitude", self.latitude, -90, 90)
            if self.lonlat:
                raise InputError(
                    f"`latitude` is {self.latitude:g}, but with `lonlat` each point has its own "
                    "latitude; leave out `latitude`"
                )
            if not self.coriolis:
                raise InputError(
                    f"`latitude` is for `coriolis`, which is off, so its value {self.latitude:g} "
                    "would have no effect; add `coriolis`, or leave out `latitude`"
                )
        elif self.coriolis and not self.lonlat:
            raise InputError(
                "`coriolis` needs `lonlat`, or the `latitude` of the plane, but has neither; "
                "give one of them"
            )

    @property
    def metres(self) -> float:
        """The metres in a unit of y: in a degree of latitude, or 1 in the plane."""
        return math.radians(self.radius) if self.lonlat else 1.0

    @property
    def coriolis_parameter(self) -> float:
        """The f = 2 Ω sin(latitude) in 1/s, or 0 without `coriolis`; on the sphere, the pole's."""
        latitude = 90 if self.latitude is None else self.latitude
        return self.coriolis * 2 * _ROTATION * math.sin(math.radians(latitude))

    def placed(self, points: np.ndarray, domain: Box) -> np.ndarray:
        """Points (n, 2), with longitudes shifted by whole turns towards the domain's middle."""
        turns = np.rint((domain[0] + domain[1]) / 720 - points[:, :1] / 360)
        return points + np.nan_to_num(turns) * [360, 0] if self.lonlat else points

    def box_within(self, name: str, box: Sequence[float], domain: Box) -> Box:
        """The part of a user's box that lies in the domain's."""
        x0, x1, y0, y1 = self.placed_box(name, box, domain)
        if x0 >= domain[1] or x1 <= domain[0] or y0 >= domain[3] or y1 <= domain[2]:
            raise InputError(
                f"`{name}`: the box {describe_box(box)} lies outside the domain, "
                f"{describe_box(domain)}; give x0,x1,y0,y1 of a box that overlaps it"
            )
        return max(x0, domain[0]), min(x1, domain[1]), max(y0, domain[2]), min(y1, domain[3])

    def placed_box(self, name: str, box: Sequence[float], domain: Box) -> Box:
        """Checks the box of the argument `name`, and shifts its longitudes as `placed` does."""
        if np.shape(box) != (4,) or not (box[0] < box[1] and box[2] < box[3]):
            raise InputError(
                f"`{name}` must be (x0, x1, y0, y1) with x0 < x1 and y0 < y1, not {box}"
            )
        x0, x1, y0, y1 = map(float, box)
        if self.lonlat and x1 - x0 <= 360:
            shift = 360 * round((domain[0] + domain[1] - x0 - x1) / 720)
            x0, x1 = x0 + shift, x1 + shift
        return x0, x1, y0, y1

    def check_domain(self, box: Box) -> None:
        """With `lonlat`, refuses a domain that cannot be in degrees, or is too near a pole."""
        x0, x1, y0, y1 = box
        if self.lonlat and (max(-y0, y1) > _MAX_LATITUDE or x1 - x0 > 360 or abs(x0) > 720):
            raise InputError(
                f"`lonlat` takes degrees, up to latitude {_MAX_LATITUDE:g} and once around, but "
                f"the domain spans x {x0:.9g} to {x1:.9g}, y {y0:.9g} to {y1:.9g}; give a smaller "
                "domain, or if those are metres, leave it out"
            )
