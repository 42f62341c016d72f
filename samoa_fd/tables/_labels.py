"""The label of a table's column: which quantity it names, and in which unit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

EASTING, NORTHING = ("easting", "east"), ("northing", "north")
LONGITUDE, LATITUDE = ("longitude", "lon", "long", "lng"), ("latitude", "lat")

_SPELLINGS = {
    "m": "metre metres meter meters",
    "km": "kms kilometre kilometres kilometer kilometers",
    "cm": "centimetre centimetres centimeter centimeters",
    "mm": "millimetre millimetres millimeter millimeters",
    "ft": "feet foot",
    "inches": "inch",
    "miles": "mile mi nmi",
    "fathoms": "fathom",
    "s": "sec secs second seconds",
    "ms": "msec milliseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "days": "d day",
    "years": "yr year",
    "degrees": "deg degs degree",
    "radians": "rad radian",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
SI_UNITS = ("", "m", "s")

# These tell a header from a title. Each reader has its own lists of the names that it takes.
_USUAL_NAMES = (
    "x y z t time name id label gauge probe station well kind type value radius skin eta level "
    "surface elevation depth height bed strike dip rake length width slip reference start end "
    "min max minlevel maxlevel west south"
)
_USUAL = {*_USUAL_NAMES.split(), *EASTING, *NORTHING, *LONGITUDE, *LATITUDE}
_WORD = re.compile(r"[^\W\d_]+|\d+")


class Label:
    """A column's label, split into the `words` of its name, in lower case, and its `unit`.

    The unit is "" unless it is a known one. `is_geographic` tells a longitude or latitude.
    """

    def __init__(self, text: str) -> None:
        plain = re.sub("[°º]", " deg ", text[:200].lower())
        name, *remarks = re.split(r"[(\[]", plain)
        self.words = _WORD.findall(name)
        self._whole = "".join(self.words)
        self.unit = _prefer_non_si([unit_in(remark) for remark in remarks])
        suffix = _UNITS.get(self.words[-1]) if len(self.words) > 1 else None
        # After a space, a lone h or d is more likely a symbol than hours or days.
        if suffix and self.unit in ("", suffix) and not re.search(r"\s[hd]\s*$", name):
            self.unit = suffix
            self.words = self.words[: -2 if self.words[1:-1][-1:] == ["in"] else -1]
        self.is_geographic = not {*self.words}.isdisjoint(LONGITUDE + LATITUDE)
        if self.is_geographic and re.search(r"(?<![a-z])(w|s|west|south)\W*$", plain):
            self.unit = "degrees west or south"

    @property
    def is_usual(self) -> bool:
        return not _USUAL.isdisjoint(self.words[:1] + self.words[-1:])

    def unit_as(self, names: Sequence[str]) -> str:
        """The unit, or "" if it is part of one of the `names`: level_min is not in minutes."""
        return "" if self._whole != "".join(self.words) and self._whole in names else self.unit

    def distance(self, names: Sequence[str]) -> int | None:
        """How well the label matches a column's `names`, from 0 (best) to 4; None if not at all.

        It is 0 if the whole label is the first name, 1 if it is another, and 2 to 4 if only its
        first or last word is one of them.
        """
        whole, first, last = {self._whole, "".join(self.words)}, self.words[:1], self.words[-1:]
        tests = (
            (whole, names[:1]),
            (whole, names),
            (first, names[:1]),
            (last, names),
            (first, names),
        )
        return next((k for k, (own, wanted) in enumerate(tests) if {*own} & {*wanted}), None)


def unit_in(remark: str) -> str:
    """The unit in a text such as "km", "in hours", "m/day" or "days since 2010", or ""."""
    words = _WORD.findall(re.sub("[°º]", " deg ", remark[:200].lower()))
    if words == ["in"]:
        return "inches"
    return _prefer_non_si([_UNITS.get(word, "") for word in words[:1] + words[-1:]])


def _prefer_non_si(units: Sequence[str]) -> str:
    """The first unit that is not SI, since it must not be overlooked; else the first, if any."""
    return max(filter(None, units), key=lambda unit: unit not in SI_UNITS, default="")


def match_labels(
    header: Sequence[str], wanted: Mapping[str, Sequence[str]], whole: bool
) -> dict[str, list[int]]:
    """For each wanted name, the indices of the labels that best match it or its synonyms.

    Unless they must match as a `whole`, one word is enough, as in "gauge x" or "time stamp".
    """
    labels, found = [Label(text) for text in header], dict[str, list[int]]()
    distances = {
        name: [label.distance([name.replace("_", ""), *synonyms]) for label in labels]
        for name, synonyms in wanted.items()
    }
    for distance in range(2 if whole else 5):
        for name in wanted:
            taken = {indices[0] for indices in found.values() if len(indices) == 1}
            indices = [k for k, d in enumerate(distances[name]) if d == distance and k not in taken]
            if indices and name not in found:
                found[name] = indices
    return found
