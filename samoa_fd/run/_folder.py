"""The folder that takes a run's results. Earlier results are never lost unasked."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

from samoa_fd.run._options import Settings

SUMMARY, PROBES, SNAPSHOTS = "summary.json", "probes.csv", "solution.pvd"
FIELD_PICTURE, PROBES_PICTURE = "solution.png", "probes.png"

_OPTION = "samoa_output_dir"


def _results_in(folder: Path) -> list[Path]:
    names = (SUMMARY, PROBES, SNAPSHOTS, FIELD_PICTURE, PROBES_PICTURE)
    files = folder.iterdir() if folder.is_dir() else []
    return [f for f in files if f.name in names or re.fullmatch(r"solution_\d{5,}\.vtu", f.name)]


def check_folder(settings: Settings) -> None:
    """Refuses a folder that holds results, before any time is spent on the run."""
    if (folder := settings[_OPTION]) is None:
        return
    try:
        results = _results_in(folder)
    except OSError as error:
        raise settings.error(_OPTION, f"{folder} cannot be read: {error.strerror}") from None
    inputs = {Path(value).resolve() for value in settings.paths()}
    for file in results:
        if file.resolve() in inputs:
            raise settings.error(
                _OPTION, f"the results would replace the input {file}; choose another folder"
            )
    if results and not settings["samoa_overwrite"]:
        raise settings.error(
            _OPTION,
            f"{folder} holds results ({results[0].name}); choose another folder, "
            "or give -samoa_overwrite",
        )


def claim_folder(settings: Settings) -> Path:
    """Makes the folder, or clears it of earlier results. Other files in it stay."""
    check_folder(settings)
    folder = settings[_OPTION]
    try:
        if folder is None:
            folder = settings[_OPTION] = _new_numbered_folder()
        folder.mkdir(parents=True, exist_ok=True)
        for file in _results_in(folder):
            file.unlink()
    except OSError as error:
        raise settings.error(
            _OPTION, f"{error.filename} cannot be written ({error.strerror}); choose another folder"
        ) from None
    return Path(folder)


def _new_numbered_folder() -> Path:
    for index in itertools.count(1):
        folder = Path(f"samoa-output-{index:03d}").absolute()
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
