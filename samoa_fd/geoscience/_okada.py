"""The uplift of an elastic half-space's surface by slip on a rectangle within it.

Y. Okada (1985), Surface deformation due to shear and tensile faults in a half-space, Bulletin of
the Seismological Society of America 75(4), 1135-1154: equations 25, 26 and 28, with his symbols.
"""

from __future__ import annotations

import math

import numpy as np

_POISSON_RATIO = 0.25
_STIFFNESS_RATIO = 1 - 2 * _POISSON_RATIO  # mu / (lambda + mu)
# The least depth of the upper edge, as a fraction of the width. At any depth above 0, no
# denominator or logarithm below meets a zero.
_MIN_RELATIVE_DEPTH = 1e-9


def uplift(
    along: np.ndarray,
    across: np.ndarray,
    *,
    top: float,
    length: float,
    width: float,
    dip: float,
    rake: float,
) -> np.ndarray:
    """The vertical displacement for a slip of 1, with angles in degrees.

    Positions count from above the middle of the upper edge, which lies at the depth `top`:
    `along` the strike, and `across` it to the left, so that the fault dips towards negative values.
    """
    sin, cos = math.sin(math.radians(dip)), math.cos(math.radians(dip))
    strike_slip, dip_slip = math.cos(math.radians(rake)), math.sin(math.radians(rake))
    top = max(top, _MIN_RELATIVE_DEPTH * width)
    p, q = across * cos + top * sin, across * sin - top * cos
    total = np.zeros(np.broadcast(along, across).shape)
    for xi, end_sign in ((along + length / 2, 1), (along - length / 2, -1)):
        for eta, depth, edge_sign in ((p + width, top + width * sin, 1), (p, top, -1)):
            of_strike_slip, of_dip_slip = _corner(xi, eta, q, depth, sin, cos)
            total += end_sign * edge_sign * (strike_slip * of_strike_slip + dip_slip * of_dip_slip)
    return total / (-2 * math.pi)


def _corner(
    xi: np.ndarray, eta: np.ndarray, q: np.ndarray, depth: float, sin: float, cos: float
) -> tuple[np.ndarray, np.ndarray]:
    """One corner's terms in Chinnery's sum, for strike slip and for dip slip."""
    x_squared = xi**2 + q**2
    x, r = np.sqrt(x_squared), np.sqrt(x_squared + eta**2)
    r_eta, r_xi = _stable_sum(r, eta, x_squared), _stable_sum(r, xi, eta**2 + q**2)
    # I4, rearranged so that it keeps its digits as the dip nears 90 degrees. The cosine of a
    # double is never 0, so Okada's separate formula for a vertical fault is not needed.
    cos_over_1_plus_sin = cos / (1 + sin)
    excess = -cos * (q + eta * cos_over_1_plus_sin) / r_eta  # (R + depth) / (R + eta) - 1
    i4 = _STIFFNESS_RATIO * (np.log1p(excess) / cos + cos_over_1_plus_sin * np.log(r_eta))
    angle = _arctan(eta * (x + q * cos) + x * (r + x) * sin, xi * (r + x) * cos)
    i5_cos = 2 * _STIFFNESS_RATIO * angle
    return (
        depth * q / (r * r_eta) + sin * (q / r_eta + i4),
        depth * q / (r * r_xi) + sin * (_arctan(xi * eta, q * r) - i5_cos),
    )


def _stable_sum(r: np.ndarray, part: np.ndarray, rest_squared: np.ndarray) -> np.ndarray:
    """The sum r + part, where r² = part² + rest², without cancellation if part is negative."""
    far = r + np.abs(part)
    return np.where(part < 0, rest_squared / far, far)


def _arctan(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The arctangent of a quotient; 0 where the denominator is 0, as Okada prescribes."""
    return np.arctan2(numerator * np.sign(denominator), np.abs(denominator))
