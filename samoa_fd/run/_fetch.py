"""`samoa-fd fetch`: the demos' public data, from pinned sources and with checked sums."""

from __future__ import annotations

import difflib
import hashlib
import http.client
import os
import textwrap
import urllib.parse
import urllib.request
import uuid
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from samoa_fd._data import VARIABLE, data_folder
from samoa_fd._errors import InputError
from samoa_fd.run._sources import RECIPES, data_sets

_GITHUB = "https://raw.githubusercontent.com"
_MAX_BYTES, _PATIENCE = 2**26, 60.0  # the second in s, without a byte
_USAGE = """\
usage: samoa-fd fetch NAME... | all [-mirror URL] [-overwrite]

  -mirror URL  Take URL/OWNER/REPOSITORY/COMMIT/PATH in place of GitHub's file
  -overwrite   Replace files that are there with another sum
"""


def fetch(words: Sequence[str]) -> None:
    """Gets all that it can. Raises an InputError for bad words, and an OSError for the rest."""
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
                print(f"{_provide(path, entry, mirror, overwrite):9}{path}", flush=True)
            except OSError as error:
                failures.append(f"{path}: {error}")
    if failures:
        raise OSError("not all was fetched:\n" + textwrap.indent("\n".join(failures), "  "))


def _parse(words: Sequence[str], known: list[str]) -> tuple[list[str], str, bool]:
    names, mirror, overwrite, rest = [], _GITHUB, False, iter(words)
    for word in rest:
        if word in ("-mirror", "--mirror"):
            mirror = next(rest, "")
            if not mirror.startswith(("https://", "http://", "file://")):
                raise InputError("-mirror: it needs a URL that begins with https, http or file://")
        elif word in ("-overwrite", "--overwrite"):
            overwrite = True
        elif word in (*known, "all"):
            names += known if word == "all" else [word]
        else:
            near = [each for each in known if word and word in each]
            near += difflib.get_close_matches(word, [*known, "all", "-mirror", "-overwrite"], n=1)
            mend = f"did you mean {near[0]}?" if near else f"give all or {' or '.join(known)}"
            raise InputError(f"fetch knows no '{word}'; {mend}")
    if not names:
        raise InputError(f"fetch needs a name; give all or {' or '.join(known)}")
    return list(dict.fromkeys(names)), mirror.rstrip("/"), overwrite


def _provide(path: Path, entry: Any, mirror: str, overwrite: bool) -> str:
    """Returns a word for what it did."""
    if was_there := path.exists():
        if _sum(path.read_bytes()) == entry["sha256"]:
            return "present"
        if not overwrite:
            raise OSError("it is there with another sum; move it away, or give -overwrite")
    if "text" in entry:
        origin, content = "sources.toml", entry["text"].encode()
    else:
        origin = f"{mirror}/{urllib.parse.quote(entry['source'])}"
        content = _download(origin)
    if "recipe" in entry:
        try:
            content = RECIPES[entry["recipe"]](content)
        except (ValueError, EOFError, OSError, zlib.error):
            raise OSError(f"{origin} is not in the pinned format; try another -mirror") from None
    if _sum(content) != entry["sha256"]:
        raise OSError(
            f"{origin} gives the SHA-256 sum {_sum(content)}, not {entry['sha256']}; "
            "try again, or another -mirror"
        )
    _store(path, content)
    return "replaced" if was_there else "fetched"


def _download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=_PATIENCE) as response:
            content = bytes(response.read(_MAX_BYTES))
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        raise OSError(
            f"{url} cannot be had ({cause}); check the network, or give -mirror"
        ) from None
    return content


def _store(path: Path, content: bytes) -> None:
    """In one step, so that a file under its final name is whole."""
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


def _sum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
