"""The output folder of a run. Earlier results in it are replaced only on request."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from samoa_fd.run._options import Settings

SUMMARY, PROBES, SNAPSHOTS = "summary.json", "probes.csv", "solution.pvd"
FIELD_PICTURE, PROBES_PICTURE, ANIMATION = "solution.png", "probes.png", "animation.gif"

_OPTION = "samoa_output_dir"
_SNAPSHOT = re.compile(r"solution_(\d{5,})(?:(?:_\d+){0,2}\.vtu|\.pvtu)")
_CHECKPOINT = re.compile(r"checkpoint_(\d{9,})\.h5")


def checkpoint_at(folder: Path, steps: int) -> Path:
    return folder / f"checkpoint_{steps:09d}.h5"


def checkpoints_in(folder: Path) -> list[Path]:
    """The checkpoints in a folder, from the oldest to the newest."""
    found = {
        int(m[1]): file for file in folder.iterdir() if (m := _CHECKPOINT.fullmatch(file.name))
    }
    return [found[steps] for steps in sorted(found)]


def _results_in(folder: Path, plugin_files: Sequence[str]) -> list[Path]:
    """The files in a folder whose names a run uses, including the plugin's own."""
    names = [SUMMARY, PROBES, SNAPSHOTS, FIELD_PICTURE, PROBES_PICTURE, ANIMATION, *plugin_files]
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [
        file
        for file in files
        if file.name in names or _SNAPSHOT.fullmatch(file.name) or _CHECKPOINT.fullmatch(file.name)
    ]


def check_folder(settings: Settings, plugin_files: Sequence[str] = ()) -> None:
    """Refuses a folder that holds results, before any time is spent on the run."""
    if (folder := settings[_OPTION]) is None:
        return
    try:
        results = _results_in(folder, plugin_files)
    except OSError as error:
        raise settings.error(
            _OPTION, f"{folder} cannot be read ({error.strerror}); choose another folder"
        ) from None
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


def prepare_folder(settings: Settings, plugin_files: Sequence[str]) -> Path:
    """Makes the folder, or clears it of earlier results. Other files in it stay."""
    check_folder(settings, plugin_files)
    folder = settings[_OPTION]
    try:
        if folder is None:
            folder = settings[_OPTION] = _new_numbered_folder()
        folder.mkdir(parents=True, exist_ok=True)
        for file in _results_in(folder, plugin_files) + _partial_checkpoints(folder):
            file.unlink()
    except OSError as error:
        raise settings.error(
            _OPTION, f"{error.filename} cannot be written ({error.strerror}); choose another folder"
        ) from None
    return Path(folder)


def reopen_folder(folder: Path, snapshots: int) -> Path:
    """Removes what a killed run wrote after its checkpoint, which lists `snapshots` snapshots."""
    for file in folder.iterdir():
        later = (match := _SNAPSHOT.fullmatch(file.name)) and int(match[1]) >= snapshots
        if later or (file.name == SNAPSHOTS and not snapshots):
            file.unlink()
    for file in _partial_checkpoints(folder):
        file.unlink()
    return folder


def _partial_checkpoints(folder: Path) -> list[Path]:
    return [file for file in folder.glob("*.partial") if _CHECKPOINT.fullmatch(file.stem)]


def _new_numbered_folder() -> Path:
    for index in itertools.count(1):
        folder = Path(f"samoa-output-{index:03d}").absolute()
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
