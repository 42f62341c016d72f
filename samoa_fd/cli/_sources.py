"""The sets of public data in sources.toml, and how files are made from their sources."""

from __future__ import annotations

import gzip
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from samoa_fd._data import data_folder

_SPE10_CELLS = 60 * 220  # in one layer


def data_sets() -> dict[str, Any]:
    """The content of sources.toml: each set's `about` and `files`, by its name."""
    return tomllib.loads(Path(__file__).with_name("sources.toml").read_text(encoding="utf-8"))


def fetch_advice(message: str) -> str:
    """What to add to an error that names a file which is yet to be fetched."""
    for name, data_set in data_sets().items():
        for file in data_set["files"]:
            if f"{name}/{file}" in message and not (data_folder() / name / file).exists():
                return f"; `samoa-fd fetch {name}` puts it in {data_folder()}"
    return ""


def _spe10_permx(source: bytes) -> bytes:
    """The permeability along x. The source is named .tar.gz, but is a gzipped table kx,ky,kz."""
    rows = gzip.decompress(source).split()
    return _eclipse_keyword("PERMX", ", mD", [float(row.partition(b",")[0]) for row in rows])


def _spe10_poro(source: bytes) -> bytes:
    """The porosity. The source lists layer 85 and then layer 84, which is left out."""
    return _eclipse_keyword("PORO", "", list(map(float, source.split()[:_SPE10_CELLS])))


def _eclipse_keyword(keyword: str, unit: str, values: Sequence[float]) -> bytes:
    """An Eclipse include file with one keyword, and six values on a line."""
    rows = (values[start : start + 6] for start in range(0, len(values), 6))
    lines = [" ".join(f"{value:g}" for value in row) for row in rows]
    title = f"-- SPE10 model 2, layer 85: 60 x 220 cells, x fastest{unit}"
    return "\n".join([title, keyword, *lines, "/\n"]).encode()


RECIPES: dict[str, Callable[..., bytes]] = {
    "spe10_permx": _spe10_permx,
    "spe10_poro": _spe10_poro,
}
