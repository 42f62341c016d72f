"""Checks of arguments. `Settings.naming` replaces a name in backticks by its option."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

from samoa_fd._errors import InputError


def within(
    name: str, value: Any, least: float, most: float = math.inf, *, open: bool = False
) -> float:
    """Checks that an argument is a finite number within bounds.

    Parameters
    ----------
    name : str
        The argument's name. The message has it in backticks, so that `Settings.naming` can replace
        it by its option.
    value : object
        The argument.
    least : float
        The lower bound.
    most : float, default inf
        The upper bound.
    open : bool, default False
        Whether the bounds themselves are excluded.

    Returns
    -------
    float
        The value.

    Raises
    ------
    InputError
        If it is not such a number. The message gives the bounds and the value.
    """
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if math.isfinite(number) and (least < number < most or (not open and number in (least, most))):
        return number
    low = f"above {least:g}" if open else f"at least {least:g}"
    high = f" and {'below' if open else 'at most'} {most:g}" if most < math.inf else ""
    raise InputError(f"`{name}` must be a number {low}{high}, not {value!r}")


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Checks that an argument is an integer within bounds.

    Parameters
    ----------
    name : str
        The argument's name, which the message has as it is. Put it in backticks yourself if
        `Settings.naming` is to replace it by its option.
    value : object
        The argument. A float is refused, even one such as 2.0.
    least : int
        The smallest value allowed.
    most : float, default inf
        The largest value allowed.

    Returns
    -------
    int
        The value.

    Raises
    ------
    InputError
        If it is not such an integer. The message gives the bounds and the value.
    """
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {bounds}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, words: Collection[str]) -> str:
    """Checks that an argument is one of some words.

    Parameters
    ----------
    name : str
        The argument's name. The message has it in backticks, so that `Settings.naming` can replace
        it by its option.
    value : object
        The argument.
    words : collection of str
        The values allowed.

    Returns
    -------
    str
        The value.

    Raises
    ------
    InputError
        If it is none of them. The message lists the words and gives the value.
    """
    if value not in words:
        raise InputError(f"`{name}` must be one of {', '.join(words)}, not {value!r}")
    return str(value)
