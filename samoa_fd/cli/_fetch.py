"""`samoa-fd fetch`: the demos' public data, from pinned sources and with verified checksums.

pooch does the downloading. The files are checked and stored here and not by `pooch.retrieve`,
which replaces a file of another checksum unasked, leaves files that only their owner can read, does
not flush them to the disk, and checks a source where we pin the file that a recipe makes of it.
"""

from __future__ import annotations

import contextlib
import difflib
import hashlib
import io
import os
import shutil
import ssl
import struct
import textwrap
import urllib.parse
import urllib.request
import uuid
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from samoa_fd._data import VARIABLE, data_folder
from samoa_fd._errors import InputError
from samoa_fd._requirements import require
from samoa_fd.cli._flood_recipes import FLOOD_RECIPES, pixels_of
from samoa_fd.cli._sources import RECIPES, data_sets

_GITHUB = "https://raw.githubusercontent.com"
_MAX_BYTES = 2**26  # of one source
_TIMEOUT_SECONDS = 60.0  # for connecting, and for each wait for more data
_MALFORMED = (
    ValueError,
    LookupError,
    SyntaxError,
    EOFError,
    OSError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)
_USAGE = """\
usage: samoa-fd fetch NAME... | all [-mirror URL] [-overwrite]

  -mirror URL  Take URL/OWNER/REPOSITORY/COMMIT/PATH in place of GitHub's file
  -overwrite   Replace existing files that have another checksum
"""


def fetch(words: Sequence[str]) -> None:
    """Lists the data sets, or gets the named ones. A file that fails does not stop the others.

    Raises an InputError for bad arguments, a ModuleNotFoundError if pooch is needed and missing,
    and at the end an OSError that lists the files that failed.
    """
    sets = data_sets()
    if not words or {"-help", "--help", "-h"}.intersection(words):
        print(f"{_USAGE}\nThese go to {data_folder()}, unless you set {VARIABLE} otherwise:")
        for name, data_set in sets.items():
            print(f"  {name:14}{data_set['about']}")
        return
    names, mirror, overwrite = _parse(words, list(sets))
    failures = []
    for name in names:
        for file, entry in sets[name]["files"].items():
            path = data_folder() / name / file
            try:
                print(f"{_fetch_file(path, entry, mirror, overwrite):9}{path}", flush=True)
            except OSError as error:
                failures.append(f"{path}: {error}")
    if failures:
        raise OSError(
            "these files were not fetched:\n" + textwrap.indent("\n".join(failures), "  ")
        )


def _parse(words: Sequence[str], known: list[str]) -> tuple[list[str], str, bool]:
    """The names of the data sets, the mirror's URL, and whether to overwrite."""
    names, mirror, overwrite, rest = [], _GITHUB, False, iter(words)
    for word in rest:
        if word in ("-mirror", "--mirror"):
            mirror = next(rest, "")
            if not mirror.startswith(("https://", "http://", "file://")):
                raise InputError(
                    "-mirror: it needs a URL that begins with https://, http:// or file://, not "
                    f"'{mirror}'"
                )
        elif word in ("-overwrite", "--overwrite"):
            overwrite = True
        elif word in (*known, "all"):
            names += known if word == "all" else [word]
        else:
            near = [each for each in known if word and word in each]
            near += difflib.get_close_matches(word, [*known, "all", "-mirror", "-overwrite"], n=1)
            advice = f"did you mean {near[0]}?" if near else f"give all or {' or '.join(known)}"
            raise InputError(f"fetch has no data set or option '{word}'; {advice}")
    if not names:
        raise InputError(f"fetch needs a name; give all or {' or '.join(known)}")
    return list(dict.fromkeys(names)), mirror.rstrip("/"), overwrite


def _fetch_file(path: Path, entry: Any, mirror: str, overwrite: bool) -> str:
    """Makes `path` hold an entry of sources.toml. Returns "present", "fetched" or "replaced"."""
    if was_there := path.exists():
        if (found := _sha256(path, path.read_bytes())) == entry["sha256"]:
            return "present"
        if not overwrite:
            raise OSError(
                f"it exists with the SHA-256 sum {found}, not {entry['sha256']}; move it away, or "
                "give -overwrite"
            )
    if "text" in entry:
        origin, content = "sources.toml", entry["text"].encode()
    else:
        origin = f"{mirror}/{urllib.parse.quote(entry['source'])}"
        content = _download(origin)
    if "recipe" in entry:
        folder = origin.rpartition("/")[0]
        others = [_download(f"{folder}/{name}") for name in entry.get("beside", ())]
        try:
            content = (RECIPES | FLOOD_RECIPES)[entry["recipe"]](content, *others)
        except _MALFORMED:
            raise OSError(f"{origin} is not in the pinned format; try another -mirror") from None
    if (found := _sha256(path, content)) != entry["sha256"]:
        raise OSError(
            f"{origin} gives the SHA-256 sum {found}, not {entry['sha256']}; "
            "try again, or another -mirror"
        )
    _write_atomically(path, content)
    return "replaced" if was_there else "fetched"


class _BoundedBuffer(io.BytesIO):
    """Ends a download that grows beyond `_MAX_BYTES`, since pooch sets no limit."""

    def write(self, chunk: Any) -> int:
        if self.tell() + len(chunk) > _MAX_BYTES:
            raise OSError(f"it is larger than the limit of {_MAX_BYTES:,} bytes")
        return super().write(chunk)


def _download(url: str) -> bytes:
    """The content at a URL, or an OSError that names the URL and the cause."""
    buffer = _BoundedBuffer()
    try:
        if url.startswith("file://"):  # pooch has no downloader for these
            with urllib.request.urlopen(url) as file:
                shutil.copyfileobj(file, buffer)
        else:
            _http_downloader()(url, buffer, None)
    except (OSError, ValueError) as error:
        raise OSError(
            f"{url} cannot be downloaded ({_root_cause(error)}); check the network, or give "
            "another -mirror"
        ) from None
    return buffer.getvalue()


def _http_downloader() -> Any:
    require("pooch")
    import pooch

    # pooch passes these keywords to requests. By itself, that would not trust the certificates
    # that a site has added to the system's, and would invite a server to compress the bytes.
    system = ssl.get_default_verify_paths()
    return pooch.HTTPDownloader(
        timeout=_TIMEOUT_SECONDS,
        verify=system.cafile or system.capath or True,
        headers={"Accept-Encoding": "identity"},
    )


def _root_cause(error: BaseException) -> str:
    """The HTTP status, or the innermost of the errors that requests wraps in one another."""
    if (response := getattr(error, "response", None)) is not None:
        return f"HTTP {response.status_code} {response.reason}"
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error)


def _write_atomically(path: Path, content: bytes) -> None:
    """Writes a temporary file and renames it, so that a file with the final name is complete."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"it cannot be written ({error.strerror}); set {VARIABLE} to another folder"
        ) from None


def _sha256(path: Path, content: bytes) -> str:
    if path.suffix == ".tif":
        with contextlib.suppress(*_MALFORMED):  # what is no GeoTIFF then gets a wrong sum
            content = pixels_of(content)
    return hashlib.sha256(content).hexdigest()
