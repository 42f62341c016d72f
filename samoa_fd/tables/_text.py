"""Text files as people save them: any usual encoding, line ending and way to write a number."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from samoa_fd._errors import InputError

MAX_TEXT_BYTES = 2**28  # parsing takes about twenty times a file's size in memory
MAX_LIST_BYTES = 2**24  # for probes, wells, subfaults and regions, whose rows become objects

# UTF-32's byte-order marks begin like UTF-16's, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A legacy code page is taken to be Western. Words that then make no sense are marked unreadable.
_LEGACY = ("cp1252", "latin-1")
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{3,}|\xc3[^\0-\x7f]")
UNREADABLE = "\ufffd"
# What files that are not plain text begin with.
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a workbook (xlsx, ods)",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file (xls, doc)",
    b"\x1f\x8b": "a gzip archive",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"II*\0": "a TIFF image",
    b"MM\0*": "a TIFF image",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
    b"<!DOCTYPE html": "a web page",
}
_ODD_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013"  # what word processors make of a hyphen
_SIGN = f"[-+{MINUS_SIGNS}]?"
_NUMBER = re.compile(
    rf"{_SIGN}(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed]{_SIGN}\d+)?|nan|inf(?:inity)?)",
    re.IGNORECASE | re.ASCII,
)
_PLAIN_SPELLING = str.maketrans(",dD" + MINUS_SIGNS, ".ee" + "-" * len(MINUS_SIGNS))
_MAYBE_THOUSANDS = re.compile(rf"{_SIGN}[1-9]\d{{0,2}},\d{{3}}")
GROUPED_NUMBER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}(?:[ ,.']\d{{3}})+(?:[.,]\d+)?")

Line = tuple[int, str]  # its number, from 1, and its text
Row = tuple[int, list[str]]  # a line's number and its cells


def read_lines(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> list[Line]:
    """A text file's numbered lines, without empty ones and without Markdown's code fences."""
    text = _decode(_read_bytes(path, max_bytes), path).rstrip("\x1a")
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
    lines = enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1)
    return [(number, line) for number, line in lines if line.strip() and line[:3] != "```"]


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(max(map(len, _SIGNATURES)))
            for signature, kind in _SIGNATURES.items():
                if content.startswith(signature):
                    advice = "unpack it, or export" if "archive" in kind else "export"
                    raise InputError(
                        f"{path} is {kind}, not a text file; {advice} it as plain text"
                    )
            if (size := path.stat().st_size) <= max_bytes:
                content += file.read(max_bytes)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"there is no file {path}{_advice_on_unset_variable(path)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if max(size, len(content)) > max_bytes:
        raise InputError(
            f"{path} has at least {max(size, len(content)):,} bytes, past the limit of "
            f"{max_bytes >> 20} MiB for such a text file; check that it is the right file, or "
            "shorten it"
        )
    return content.removeprefix(codecs.BOM_UTF8)


def clean_name(text: str) -> str:
    """A name from a table in Unicode's composed form (NFC), since macOS may decompose accents."""
    if UNREADABLE in text:
        raise InputError(
            f"the encoding of the name '{text[:40]}' is unclear; save the file as UTF-8"
        )
    return unicodedata.normalize("NFC", text)


@contextmanager
def naming_line(path: Path, number: int) -> Iterator[None]:
    """Puts a file and a line number before the message of any InputError raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {number}: {error}") from None


def write_atomically(path: Path, text: str) -> None:
    """Replaces a file in one step, so that a run that dies never leaves half of it."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_text(text + "\n", encoding="utf-8")
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None
    partial.replace(path)


def _advice_on_unset_variable(path: Path) -> str:
    unset = re.search(r"\$\{?(\w+)", str(path))
    return f"; set the environment variable {unset[1]}" if unset else ""


def _decode(content: bytes, path: Path) -> str:
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    # Without a mark, UTF-16 shows by the zero byte of each digit and delimiter.
    zeros = [content[offset:4096:2].count(0) for offset in (0, 1)]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if not encodings and zeros[offset] > 4 * zeros[1 - offset] + len(content[:4096]) / 10:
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


def plain_spelling(word: str) -> str:
    """A number respelt for Python, as 1e3 for 1D3. Other words, and any with a comma, stay."""
    return word.translate(_PLAIN_SPELLING) if is_number(word) and "," not in word else word


def parse_numbers(rows: Sequence[Row], path: Path, decimal_commas: bool = False) -> np.ndarray:
    """All cells of the rows as one flat array. Decimal commas and Fortran's 1D3 are understood.

    If every comma could also separate thousands, the cells are refused unless `decimal_commas`.
    """
    words = [word for _, cells in rows for word in cells]
    if "_" not in "".join(words):  # Python would read 1_0 as 10
        try:
            return np.array(words, dtype=np.float64)
        except ValueError:
            pass
    commas: list[Line] = []
    for number, cells in rows:
        for word in cells:
            if not is_number(word):
                what = f"'{word[:40]}' is not a number" if word else "a value is missing"
                grouped = GROUPED_NUMBER.fullmatch(word)
                advice = (
                    "leave out thousands separators" if grouped else "correct or remove the row"
                )
                raise InputError(f"{path}, line {number}: {what}; {advice}")
            if "," in word:
                commas.append((number, word))
    if commas and (
        any("." in word for word in words)
        or (not decimal_commas and all(_MAYBE_THOUSANDS.fullmatch(word) for _, word in commas))
    ):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in '{commas[0][1]}' could be a decimal mark "
            "or a thousands separator; write numbers with decimal points and no separators"
        )
    return np.array([word.translate(_PLAIN_SPELLING) for word in words], dtype=np.float64)
