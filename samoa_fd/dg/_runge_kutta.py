"""Strong-stability-preserving (SSP) Runge-Kutta methods, as sequences of Euler steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

from samoa_fd._errors import InputError


@dataclass(frozen=True)
class Stage:
    """One Euler step, blended with an earlier state (the form of Shu and Osher 1988).

        next = keep * earlier + share * (u + length * dt * rate(u, t + start * dt))

    The earlier state is the one at the step's start, unless the stage has an `extrapolation` e.
    Then it is start + e * (blended - start), with the result of the last stage that blended.
    """

    start: float
    length: float
    keep: float
    share: float  # 1 - keep, rounded on its own
    weight: float  # of the stage's rate in the step's result, as in a Butcher tableau
    extrapolation: float = 0.0


def _method(
    length: str, starts: str, weights: str, keeps: str, extrapolation: float = 0.0
) -> tuple[Stage, ...]:
    """From fractions by stage. Only the last stage has the `extrapolation`."""
    columns = ([Fraction(word) for word in text.split()] for text in (starts, weights, keeps))
    stages = [
        Stage(float(start), float(Fraction(length)), float(keep), float(1 - keep), float(weight))
        for start, weight, keep in zip(*columns, strict=True)
    ]
    return *stages[:-1], replace(stages[-1], extrapolation=extrapolation)


# By the number of stages and the order. The first three are Euler's, Heun's, and Shu and Osher's
# (1988); the others are in Ketcheson (2008), and allow longer steps for their cost.
_METHODS = {
    (1, 1): _method("1", starts="0", weights="1", keeps="0"),
    (2, 2): _method("1", starts="0 1", weights="1/2 1/2", keeps="0 1/2"),
    (3, 3): _method("1", starts="0 1 1/2", weights="1/6 1/6 2/3", keeps="0 3/4 1/3"),
    (4, 3): _method("1/2", starts="0 1/2 1 1/2", weights="1/6 1/6 1/6 1/2", keeps="0 0 2/3 0"),
    (10, 4): _method(
        "1/6",
        starts="0 1/6 2/6 3/6 4/6 2/6 3/6 4/6 5/6 1",
        weights="1/10 " * 10,
        keeps="0 0 0 0 3/5 0 0 0 0 2/5",
        extrapolation=9 / 4,
    ),
}


def ssp_stages(stages: int, order: int) -> tuple[Stage, ...]:
    """The stages of a strong-stability-preserving Runge-Kutta method for du/dt = rate(u, t).

    Each stage is an Euler step, blended with an earlier state, so the method keeps any bound that
    Euler steps of `length * dt` keep. From u = `u0` at time t, the stages in turn set::

        u = keep * earlier + share * (u + length * dt * rate(u, t + start * dt))

    Here `earlier` is `u0`, but for a stage with an `extrapolation` e, which takes
    `u0 + e * (blended - u0)` with the result of the last stage whose `keep` was not 0. The whole
    step adds dt times the sum of the stages' rates, each times its `weight`.

    Parameters
    ----------
    stages : int
        The number of stages.
    order : int
        The order of accuracy. The pairs are (1, 1), (2, 2), (3, 3), (4, 3) and (10, 4).

    Returns
    -------
    tuple
        The stages, with the attributes `start`, `length`, `keep`, `share`, `weight` and
        `extrapolation`.
    """
    if (stages, order) not in _METHODS:
        raise InputError(
            f"there is no SSP method of {stages} stages and order {order}; take one of "
            f"{', '.join(map(str, _METHODS))}"
        )
    return _METHODS[stages, order]
