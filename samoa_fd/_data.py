"""Where the demos' public data lie."""

from __future__ import annotations

import os
from pathlib import Path

VARIABLE = "SAMOA_FD_DATA"


def data_folder() -> Path:
    """Where `samoa-fd fetch` puts data: $SAMOA_FD_DATA, or else ~/.local/share/samoa-fd."""
    if given := os.environ.get(VARIABLE):
        return Path(os.path.expanduser(given))
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "samoa-fd")
