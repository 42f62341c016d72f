"""Checks of arguments. A name in backticks becomes its option by `Settings.naming`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

from samoa_fd._errors import InputError


def within(
    name: str, value: Any, least: float, most: float = math.inf, *, open: bool = False
) -> float:
    """A finite number within bounds, which it may touch unless they are `open`."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if math.isfinite(number) and (least < number < most or (not open and number in (least, most))):
        return number
    low = f"above {least:g}" if open else f"at least {least:g}"
    high = f" and {'below' if open else 'at most'} {most:g}" if most < math.inf else ""
    raise InputError(f"`{name}` must be a number {low}{high}, not {value!r}")


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value`, if it is a whole number within the bounds; an InputError otherwise."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {bounds}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, words: Collection[str]) -> str:
    """`value`, if it is one of the words."""
    if value not in words:
        raise InputError(f"`{name}` must be one of {', '.join(words)}, not {value!r}")
    return str(value)
