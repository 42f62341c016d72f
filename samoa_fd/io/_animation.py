"""A GIF that grows by a frame at a time, so that no run holds its frames or loses them."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

import numpy as np

_FRAME_MILLISECONDS = 150
_TRAILER = b";"  # the last byte of every GIF


class Animation:
    """`size` is the file's length in bytes, less the trailer; 0 before the first frame."""

    def __init__(self, path: Path, earlier: Path | None, size: int) -> None:
        """Goes on from the `earlier` file as it was at that `size`, unless it is gone."""
        self._path, self.size = path, 0
        if size and earlier and earlier.is_file() and earlier.stat().st_size > size:
            if earlier.resolve() != path.resolve():
                shutil.copyfile(earlier, path)
            self.size = size
            self._append(b"")

    def add(self, pixels: np.ndarray) -> None:
        """A frame of bytes (rows, columns, RGB), as large as the others."""
        # Pillow's own writer keeps all frames until the end, so it only encodes each.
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
            os.fsync(file)  # a checkpoint may count on it
        self.size += len(content)
