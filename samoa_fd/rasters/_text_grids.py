"""Text grids with a header: ESRI ASCII, and GeoClaw's topotypes 2 and 3 and dtopo type 3."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError
from samoa_fd.rasters._crs import parse_crs_and_degrees
from samoa_fd.rasters._raster import Raster, ascending, box_around, gaps_as_nan, in_memory
from samoa_fd.tables._text import Line, is_number, parse_numbers, read_lines

# An anchor other than a corner is the first sample, as it is in GeoClaw.
_ANCHORS = ("llcorner", "llcenter", "llcentre", "lower", "ll")
_NO_DATA = ("nodata_value", "nodata", "nodatavalue", "nodataval", "no_data_value")
_LABELS = {"ncols", "nrows", "cellsize", "dx", "dy", *_NO_DATA} | {
    axis + anchor for axis in "xy" for anchor in _ANCHORS
}
# GeoClaw goes by the order of the lines, whatever their labels.
_TOPO_LINES = ("ncols", "nrows", "x", "y", "cellsize", "nodata")
_DTOPO_LINES = ("ncols", "nrows", "mt", "x", "y", "t0", "dx", "dy", "dt")
_CHARACTERS_AT_ONCE = 2**20  # so that a large file's words never all exist together


@dataclass(frozen=True)
class Header:
    """The numbers of a grid's header by label, and the number of its last line."""

    path: Path
    entries: dict[str, np.ndarray]
    last_line: int

    def entry(self, *labels: str) -> tuple[str, np.ndarray]:
        """The first of the labels that the header has, and its numbers."""
        for label in labels:
            if label in self.entries and (np.abs(self.entries[label]) < 1e30).all():
                return label, self.entries[label]
        raise InputError(f"{self.path}: the header gives no {' or '.join(labels)}; add it")

    def number(self, *labels: str) -> float:
        return float(self.entry(*labels)[1][0])


def _label_and_numbers(text: str) -> tuple[str, list[str]]:
    """A header line's label and numbers, in ESRI's order or GeoClaw's, with any delimiters."""
    plain = re.sub(r'[=;:"]|(?<=[a-z]),|,(?![\d.])', " ", text[:200].lower())
    words = plain.split()
    label = next((word for word in words if not is_number(word)), "")
    return label, [word for word in words if is_number(word)]


def is_esri_grid(lines: Sequence[Line]) -> bool:
    entries = (_label_and_numbers(text) for _, text in lines[:20])
    return any(label in ("ncols", "nrows") and numbers for label, numbers in entries)


def find_header(lines: Sequence[Line], path: Path) -> Header | None:
    """The header at the start of the lines; None unless they are a grid of one of these formats."""
    rows = [(number, *_label_and_numbers(text)) for number, text in _uncommented(lines[:30])]
    if is_esri_grid(lines) and not any(label == "mt" for _, label, _ in rows):
        known = [row for row in rows if row[1] in _LABELS and row[2]]
    elif not (known := _named_by_order(rows)):
        return None
    entries = {label: parse_numbers([(number, words)], path) for number, label, words in known}
    return Header(path, entries, known[-1][0]) if known else None


def _named_by_order(rows: list[tuple[int, str, list[str]]]) -> list[tuple[int, str, list[str]]]:
    """The rows of a GeoClaw header, relabelled by their order; empty if they are not one."""
    start = next((k for k, (_, label, _) in enumerate(rows) if label in ("mx", "ncols")), 0)
    rows = rows[start:]
    counts = [len(numbers) for _, _, numbers in rows]
    if counts[:6] not in ([1] * 6, [1, 1, 1, 1, 2, 1]):
        return []
    if not all(numbers[0].isdecimal() and int(numbers[0]) > 1 for _, _, numbers in rows[:2]):
        return []
    # After six lines, topotype 2 has bare single values, and topotype 3 has whole rows.
    is_dtopo = counts[:9] == [1] * 9 and (bool(rows[8][1]) or max(counts[9:10], default=0) > 1)
    named = []
    for name, (number, label, numbers) in zip(
        _DTOPO_LINES if is_dtopo else _TOPO_LINES, rows, strict=False
    ):
        if name in ("x", "y"):
            name += label[1:] if label[1:] in _ANCHORS and not is_dtopo else "ll"
        named.append((number, name, numbers))
    return named


def _uncommented(lines: Sequence[Line]) -> list[Line]:
    return [line for line in lines if not line[1].startswith("#")]


def values_below(header: Header, lines: Sequence[Line]) -> np.ndarray:
    """All numbers after the header, however they are spread over the lines."""
    body = [line for line in _uncommented(lines) if line[0] > header.last_line]
    step = max(1, _CHARACTERS_AT_ONCE // len(body[0][1])) if body else 1
    try:
        texts = (" ".join(t for _, t in body[k : k + step]) for k in range(0, len(body), step))
        return np.concatenate([np.loadtxt([text], comments=None, ndmin=1) for text in texts])
    except ValueError:
        rows = [(number, text.replace(";", " ").split()) for number, text in body]
        return parse_numbers(rows, header.path)


def grid_snapshots(header: Header, values: np.ndarray) -> tuple[np.ndarray, list[Raster]]:
    """The times, and a raster for each. Rows run from the north, unless `dy` is negative."""
    path, nx, ny = header.path, header.number("ncols"), header.number("nrows")
    dx, dy = header.number("dx", "cellsize"), float(header.entry("dy", "cellsize")[1][-1])
    if min(nx, ny) < 2 or nx % 1 or ny % 1 or dx <= 0 or dy == 0:
        raise InputError(
            f"{path} has ncols {nx:g}, nrows {ny:g} and cells of {dx:g} by {dy:g}, but the counts "
            "must be whole numbers of 2 or more, and the cell size positive; correct the header"
        )
    nt, t0, dt = map(header.number, ("mt", "t0", "dt")) if "mt" in header.entries else (1, 0, 0)
    if nt < 1 or nt % 1 or (nt > 1 and t0 + dt <= t0):
        raise InputError(
            f"{path} has mt {nt:g} and dt {dt:g}, but mt must be a whole number of 1 or more, and "
            "dt positive if there are several times; correct the header"
        )
    if len(values) != nx * ny * nt:
        shape = f"{nx:.0f} by {ny:.0f}" + f" at {nt:.0f} times" * (nt > 1)
        raise InputError(
            f"{path} holds {len(values):,} values, but its header promises {shape}, "
            f"or {nx * ny * nt:,.0f}; correct the header or export the grid again"
        )
    values = gaps_as_nan(values)
    for marker in (header.entries[label][0] for label in _NO_DATA if label in header.entries):
        # Single-precision markers such as -3.4028235e38 get printed with varying digits.
        if np.isfinite(marker):
            values[np.abs(values - marker) <= 1e-6 * abs(marker)] = np.nan

    (x, x_ends), (y, y_ends) = _axis(header, "x", nx, dx), _axis(header, "y", ny, abs(dy))
    extent, system = box_around(x_ends, y_ends), _crs_from_prj(path)
    rows = y[::-1] if dy > 0 else y
    return t0 + dt * np.arange(nt), [
        Raster(path, *ascending(path, x, rows, in_memory(z.T)), extent, *system)
        for z in values.reshape(int(nt), int(ny), int(nx))
    ]


def _axis(header: Header, axis: str, count: float, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples' coordinates along one axis, and the two ends of the extent."""
    label, (anchor, *_) = header.entry(*(axis + anchor for anchor in _ANCHORS))
    if label == axis + "ll":  # nodes, which have no pixels around them
        knots = anchor + size * np.arange(count)
        return knots, knots[[0, -1]]
    edge = anchor if label.endswith("corner") else anchor - size / 2
    return edge + size * (np.arange(count) + 0.5), np.array([edge, edge + size * count])


def _crs_from_prj(path: Path) -> tuple[str | None, bool | None]:
    """The coordinate system, and whether it is in degrees, from a .prj file of the same name."""
    prj = path.with_suffix(".prj")
    if prj == path or not prj.is_file():
        return None, None
    return parse_crs_and_degrees(" ".join(text for _, text in read_lines(prj)), prj)


def parse_esri_grid(lines: Sequence[Line], path: Path) -> Raster:
    header = find_header(lines, path) or Header(path, {}, 0)
    return grid_snapshots(header, values_below(header, lines))[1][0]
