"""A GIF that is written frame by frame, so that none is kept in memory or lost in a crash."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

import numpy as np

_FRAME_MILLISECONDS = 150
_TRAILER = b";"  # the last byte of every GIF


class Animation:
    """A GIF file. `size` is its length in bytes without the trailer, or 0 with no frame yet."""

    def __init__(self, path: Path, earlier: Path | None, size: int) -> None:
        """Continues the file `earlier`, cut back to `size`, or starts anew if it is gone."""
        self._path, self.size = path, 0
        if size and earlier and earlier.is_file() and earlier.stat().st_size > size:
            if earlier.resolve() != path.resolve():
                shutil.copyfile(earlier, path)
            self.size = size
            self._append(b"")

    def add(self, pixels: np.ndarray) -> None:
        """Appends a frame of bytes (rows, columns, RGB), of the same shape as the others."""
        # Pillow's own writer keeps all frames until the end, so it is used only to encode one.
        from PIL import GifImagePlugin, Image

        frame = Image.fromarray(pixels).quantize(method=Image.Quantize.MAXCOVERAGE)
        parts = [] if self.size else GifImagePlugin.getheader(frame.copy(), info={"loop": 0})[0]
        parts += GifImagePlugin.getdata(
            frame, duration=_FRAME_MILLISECONDS, include_color_table=True
        )
        self._append(b"".join(parts))

    def _append(self, content: bytes) -> None:
        with self._path.open("r+b" if self.size else "wb") as file:
            file.seek(self.size)
            file.write(content + _TRAILER)
            file.truncate()
            os.fsync(file)  # the next checkpoint records this size, so it must be on the disk
        self.size += len(content)
