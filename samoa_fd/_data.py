"""The folder that holds the public data of the demos."""

from __future__ import annotations

import os
from pathlib import Path

VARIABLE = "SAMOA_FD_DATA"


def data_folder() -> Path:
    """The folder into which `samoa-fd fetch` downloads the demos' data.

    Returns
    -------
    pathlib.Path
        $SAMOA_FD_DATA if that is set, or else $XDG_DATA_HOME/samoa-fd, or else
        ~/.local/share/samoa-fd. The folder need not exist.
    """
    if given := os.environ.get(VARIABLE):
        return Path(os.path.expanduser(given))
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "samoa-fd")
