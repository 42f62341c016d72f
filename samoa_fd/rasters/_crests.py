"""Finds the crests in a raster of elevations that cells of some size would smooth away.

A pixel's rise is its height above the ground that a square window can reach from below: the white
top-hat transform. On a hill's ridge the rise grows with the window. On an embankment it stops
growing once the window is wider than that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from samoa_fd.rasters._layers import Lattice

_LEAST_RISE = 0.1  # m
_PARTLY_SATURATED, _SATURATED = (
    0.6,
    0.8,
)  # of the rise in a window twice as wide; a V-shaped ridge has 0.5
_STANDS_OUT, _STANDS_OUT_FAR = 1.5, 3.0  # times the mean rise around; ripples have 2
_NEAR_TOP = 0.8  # of the greatest rise beside a pixel
_SHORT, _LONG = 2, 8  # windows: a bank between these must be slender, or divide the low ground
_SLENDER = 20  # length over width; a house or a knoll has less
_FEWEST_PIXELS = 12  # along a bank; noise forms shorter rows
_MOST_SAMPLES = 2**23  # a larger raster is searched by the greatest values of its blocks
_NEIGHBOURS = np.ones((3, 3), bool)


class Crests(NamedTuple):
    """Straight pieces along crests, and the places where they were left out."""

    ends: np.ndarray  # (pieces, 2, 2)
    heights: np.ndarray
    openings: np.ndarray  # (n, 2): gaps and channels, which cells at a crest's height would close


def joined(found: list[Crests]) -> Crests:
    nothing = Crests(np.zeros((0, 2, 2)), np.zeros(0), np.zeros((0, 2)))
    return Crests(*map(np.concatenate, zip(nothing, *found, strict=True)))


def find_crests(lattice: Lattice, sign: float, cell: float) -> Crests:
    """The crests of `sign` times the values, for cells whose longest side is `cell`."""
    from scipy import ndimage

    x, y, z = _coarsened(lattice, sign)
    gaps = np.isnan(z)
    if min(z.shape) < 3 or gaps.all():
        return joined([])
    pixel = min(np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1))
    reach = math.ceil(min(cell / pixel, max(z.shape) / 32))  # a wider window finds whole hills
    # One more pixel all round takes a crest to the raster's edge. Gaps count as high ground.
    x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (x, y))
    z, gaps = np.pad(np.where(gaps, np.nanmax(z), z), 1, "edge"), np.pad(gaps, 1, "edge")
    rises = [_rise(z, reach * factor) * ~gaps for factor in (1, 2, 4)]
    banks = [_banks(z, rises[k], rises[k + 1], reach << k) for k in (0, 1)]
    if not (bank := banks[0] | banks[1]).any():
        return joined([])
    rise = np.where(banks[1], rises[1], rises[0]) * bank
    top = bank & (rise >= _NEAR_TOP * ndimage.maximum_filter(rise, 3))
    top = bank & ndimage.binary_dilation(top, _NEIGHBOURS)
    spanned = min(max(1, math.floor(cell / pixel)), max(z.shape))  # by a cell beside a crest
    passages = _passages(z, rise, spanned)
    beside = top & ndimage.maximum_filter(passages > 0, 2 * spanned + 1) & (cell > pixel)
    closed = np.unique(passages[ndimage.maximum_filter(beside, 2 * spanned + 1)])
    boxes = ndimage.find_objects(passages)
    openings = [(x[boxes[k - 1][0]].mean(), y[boxes[k - 1][1]].mean()) for k in closed if k]
    ends, heights = _links(x, y, z, top & ~beside)
    return Crests(ends, heights, np.reshape(openings, (-1, 2)))


def _coarsened(lattice: Lattice, sign: float) -> tuple[np.ndarray, ...]:
    axes, z = [lattice.x, lattice.y], sign * lattice.values
    if (block := math.ceil(math.sqrt(z.size / _MOST_SAMPLES))) > 1:
        for k, axis in enumerate(axes):
            starts = np.arange(0, len(axis), block)
            axes[k] = np.add.reduceat(axis, starts) / np.diff(starts, append=len(axis))
            z = np.fmax.reduceat(z, starts, axis=k)
    return *axes, z


def _rise(z: np.ndarray, reach: int) -> np.ndarray:
    """The top-hat in a window of `reach` pixels each way. It is 0 on a slope, up to its edge."""
    from scipy import ndimage

    padded = np.pad(z.astype(np.float32), reach, "edge")
    return ndimage.white_tophat(padded, 2 * reach + 1, mode="nearest")[reach:-reach, reach:-reach]


def _banks(z: np.ndarray, rise: np.ndarray, wider: np.ndarray, reach: int) -> np.ndarray:
    """A mask of the embankments that are narrower than the window."""
    from scipy import ndimage

    window = 2 * reach + 1
    around = ndimage.uniform_filter(rise, 4 * window + 1)
    possible = rise > np.maximum(_LEAST_RISE, _STANDS_OUT * around)
    possible &= rise > _PARTLY_SATURATED * wider
    sure = possible & (rise > _STANDS_OUT_FAR * around) & (rise > _SATURATED * wider)
    # What is sure for a long stretch is followed on through junctions and rough ground.
    labels, _ = ndimage.label(sure, _NEIGHBOURS)
    lengths = np.append(0, _lengths(labels))
    is_slender = lengths**2 >= _SLENDER * np.bincount(labels.ravel())
    may_hold = lengths >= max(_FEWEST_PIXELS, min(_SHORT * window, *z.shape))
    holds = may_hold & (is_slender | (lengths >= _LONG * window))
    boxes = ndimage.find_objects(labels)
    for label in np.flatnonzero(may_hold & ~holds):
        near = _widened(boxes[label - 1], reach)
        holds[label] = _divides(z[near], rise[near], labels[near] == label, window)
    return ndimage.binary_propagation(holds[labels], _NEIGHBOURS, possible)


def _divides(z: np.ndarray, rise: np.ndarray, bank: np.ndarray, window: int) -> bool:
    """Whether the low ground around a bank falls into two large parts, as at a dam."""
    from scipy import ndimage

    is_low = ndimage.maximum_filter(bank, window) & (z < np.median(z[bank] - rise[bank] / 2))
    sizes = np.sort(np.bincount(ndimage.label(is_low & ~bank)[0].ravel())[1:])
    return len(sizes) > 1 and 3 * sizes[-2] > sizes[-1]


def _widened(box: tuple[slice, ...], pixels: int) -> tuple[slice, ...]:
    return tuple(slice(max(side.start - pixels, 0), side.stop + pixels) for side in box)


def _lengths(labels: np.ndarray) -> np.ndarray:
    """The diagonal of each labelled patch's box, in pixels."""
    from scipy import ndimage

    boxes = ndimage.find_objects(labels)
    return np.array([math.hypot(i.stop - i.start, j.stop - j.start) for i, j in boxes])


def _passages(z: np.ndarray, rise: np.ndarray, reach: int) -> np.ndarray:
    """Labels the narrow low ground beside banks that is long, or joins two stretches of open land.

    The wedge between two banks that meet is neither.
    """
    from scipy import ndimage

    window = 2 * reach + 1
    bank_height = ndimage.maximum_filter(rise, 2 * window + 1)
    is_low = (bank_height > 0) & (_rise(-z, reach) > 0.5 * bank_height)
    labels, _ = ndimage.label(is_low)
    is_open = ~is_low & (_rise(z, 2 * reach) < 0.5 * bank_height)
    is_passage = np.append(False, _lengths(labels) > min(_LONG * window, max(z.shape) / 2))
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        near = _widened(box, 1)
        mouths = ndimage.binary_dilation(labels[near] == label, _NEIGHBOURS) & is_open[near]
        is_passage[label] |= ndimage.label(mouths, _NEIGHBOURS)[1] > 1
    return labels * is_passage[labels]


def _links(x: np.ndarray, y: np.ndarray, z: np.ndarray, top: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pieces between neighbouring pixels of the top, each as high as its lower end.

    Diagonal neighbours count, though a bilinear surface has a saddle between them.
    """
    column, row = np.nonzero(top)
    padded, ends, heights = np.pad(top, 1), [], []
    for right, up in ((1, 0), (0, 1), (1, 1), (1, -1)):
        linked = padded[column + 1 + right, row + 1 + up]
        i, j = column[linked], row[linked]
        ends.append(np.stack([x[i], y[j], x[i + right], y[j + up]], axis=1).reshape(-1, 2, 2))
        heights.append(np.minimum(z[i, j], z[i + right, j + up]))
    return np.concatenate(ends), np.concatenate(heights)
