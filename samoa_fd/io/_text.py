"""Text files as people save them: any usual encoding, line ending and way to write a number."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError

MAX_TEXT_BYTES = 2**28  # parsing takes about twenty times a file's size in memory

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A legacy code page is taken to be Western. Words that then make no sense are marked unreadable.
_LEGACY = ("cp1252", "latin-1")
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3,}|\xc3[^\0-\x7f]")
UNREADABLE = "\ufffd"
_NUMBER = re.compile(
    r"[-+\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+\u2212]?\d+)?|nan|inf(?:inity)?)",
    re.IGNORECASE | re.ASCII,
)
_PLAIN_SPELLING = str.maketrans({",": ".", "d": "e", "D": "e", "\u2212": "-"})
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Line = tuple[int, str]  # its number, from 1, and its text
Row = tuple[int, list[str]]  # a line's number and its cells


def read_lines(path: Path) -> list[Line]:
    """The lines that are not empty."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > MAX_TEXT_BYTES else file.read(MAX_TEXT_BYTES + 1)
        if max(path.stat().st_size, len(content)) > MAX_TEXT_BYTES:
            raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES >> 20} MiB for text")
    except FileNotFoundError:
        raise InputError(f"there is no file {path}{_hint_at_variable(path)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    text = _decode(content, path).replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    lines = enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1)
    return [(number, line) for number, line in lines if line.strip()]


def write_whole(path: Path, text: str) -> None:
    """Replaces a file in one step, so that a run that dies never leaves half of it."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_text(text + "\n", encoding="utf-8")
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None
    partial.replace(path)


def _hint_at_variable(path: Path) -> str:
    unset = re.search(r"\$\{?(\w+)", str(path))
    return f"; set the environment variable {unset[1]}" if unset else ""


def _decode(content: bytes, path: Path) -> str:
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    head = content[:512]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if not encodings and head[offset::2].count(0) > 0.4 * len(head):
            encodings = [encoding]
    for encoding in encodings or ["utf-8", *_LEGACY]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return _NOT_WESTERN.sub(UNREADABLE, text) if encoding in _LEGACY else text
    raise InputError(f"{path} is not a text file, or is cut short; export it as plain text")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def parse_numbers(rows: Sequence[Row], path: Path) -> np.ndarray:
    """All cells of the rows as one flat array. Decimal commas and Fortran's 1D3 are understood."""
    words = [word for _, cells in rows for word in cells]
    if "_" not in "".join(words):  # which Python, alone, takes for a digit separator
        try:
            return np.array(words, dtype=np.float64)
        except ValueError:
            pass
    commas: list[Line] = []
    for number, cells in rows:
        for word in cells:
            if not is_number(word):
                what = f"'{word[:40]}' is not a number" if word else "a value is missing"
                raise InputError(f"{path}, line {number}: {what}; mend or remove the row")
            if "," in word:
                commas.append((number, word))
    if commas and (
        any("." in word for word in words)
        or all(_MAYBE_THOUSANDS.fullmatch(word) for _, word in commas)
    ):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in '{commas[0][1]}' could be a decimal mark "
            "or a thousands separator; write numbers with decimal points and no separators"
        )
    return np.array([word.translate(_PLAIN_SPELLING) for word in words], dtype=np.float64)
