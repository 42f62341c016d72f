"""`samoa-fd fetch`, against a server of the test's own."""

import functools
import gzip
import hashlib
import http.server
import io
import re
import sys
import threading
import time
import zipfile

import numpy as np
import pytest
import rasterio
from helpers import CHECKOUT

from samoa_fd import data_folder
from samoa_fd.cli import _fetch, _flood_recipes
from samoa_fd.cli._main import main
from samoa_fd.cli._sources import data_sets

FILES = {"a.txt": b"first", "deep/b c.txt": b"second"}


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def fetch(tmp_path, monkeypatch, capsys):
    """Runs the command with the folder `served` as its mirror, and the folder `data` to fill."""
    (tmp_path / "served").mkdir()
    handler = functools.partial(Handler, directory=tmp_path / "served")
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    mirror = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(_fetch, "_GITHUB", mirror + "/nothing")  # no test may leave this machine
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("SAMOA_FD_DATA", str(tmp_path / "data"))

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["samoa-fd", "fetch", "-mirror", mirror, *words])
        return main(), *capsys.readouterr()

    yield run
    server.shutdown()
    server.server_close()


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture
def small(tmp_path, monkeypatch):
    """One small set in place of the real ones."""
    files = {
        name: {"source": f"o/r/c/{name}", "sha256": hashlib.sha256(content).hexdigest()}
        for name, content in FILES.items()
    }
    monkeypatch.setattr(_fetch, "data_sets", lambda: {"small": {"about": "", "files": files}})
    for name, content in FILES.items():
        put(tmp_path / "served/o/r/c" / name, content)
    return tmp_path / "served/o/r/c", tmp_path / "data/small"


def test_files_are_fetched_once_and_never_replaced_unasked(fetch, small):
    served, folder = small
    assert fetch("small")[0] == 0 and contents(folder) == FILES
    (served / "deep/b c.txt").unlink()
    assert fetch("all")[1].count("present") == 2
    (folder / "a.txt").write_text("mine")
    status, _, error = fetch("small")
    assert status == 1 and "-overwrite" in error and (folder / "a.txt").read_text() == "mine"
    assert "replaced" in fetch("small", "-overwrite")[1] and contents(folder) == FILES


@pytest.mark.parametrize(
    ("served_as", "text"), [(b"firs", "SHA-256"), (None, "cannot be downloaded (HTTP 404")]
)
def test_a_bad_source_leaves_no_file_and_stops_no_other(served_as, text, fetch, small):
    served, folder = small
    put(served / "a.txt", served_as) if served_as else (served / "a.txt").unlink()
    status, _, error = fetch("all")
    assert status == 1 and text in error and list(contents(folder)) == ["deep/b c.txt"]
    put(folder / "a.txt", b"mine")
    assert fetch("all", "-overwrite")[0] == 1 and (folder / "a.txt").read_text() == "mine"


def test_a_source_beyond_the_size_limit_is_refused(fetch, small, monkeypatch):
    monkeypatch.setattr(_fetch, "_MAX_BYTES", len(FILES["a.txt"]))
    status, _, error = fetch("all")
    assert status == 1 and "limit of 5 bytes" in error and list(contents(small[1])) == ["a.txt"]


@pytest.mark.parametrize(("pause", "text"), [(0.3, "(timed out)"), (0, "IncompleteRead")])
def test_a_transfer_that_stalls_or_breaks_leaves_no_file(pause, text, fetch, small, monkeypatch):
    def send_part(self, source, output):
        output.write(source.read(2))
        time.sleep(pause)

    monkeypatch.setattr(Handler, "copyfile", send_part)
    monkeypatch.setattr(_fetch, "_TIMEOUT_SECONDS", 0.1 if pause else 60)
    status, _, error = fetch("all")
    assert status == 1 and error.count(text) == 2 and not contents(small[1])


def test_a_folder_can_be_the_mirror(fetch, small, tmp_path):
    served, folder = small
    mirror = (tmp_path / "served").as_uri()
    assert fetch("all", "-mirror", mirror)[0] == 0 and contents(folder) == FILES
    (served / "a.txt").unlink()
    (folder / "a.txt").unlink()
    status, _, error = fetch("all", "-mirror", mirror)
    assert status == 1 and "(No such file or directory)" in error


def test_fetched_files_have_the_usual_permissions(fetch, small):
    """So that one folder of data can serve all users of a cluster."""
    served, folder = small
    assert fetch("all")[0] == 0
    assert (folder / "a.txt").stat().st_mode == (served / "a.txt").stat().st_mode


def test_only_a_download_needs_pooch(fetch, small, monkeypatch):
    with monkeypatch.context() as hidden:
        hidden.setitem(sys.modules, "pooch", None)
        status, listing, _ = fetch("-help")
        assert status == 0 and "small" in listing
        status, _, error = fetch("all")
        assert status == 2 and "`pip install pooch`" in error and not contents(small[1])
    assert fetch("all")[0] == 0
    monkeypatch.setitem(sys.modules, "pooch", None)
    assert fetch("all")[1].count("present") == 2


def test_a_folder_that_cannot_be_written_is_named(fetch, small, tmp_path):
    (tmp_path / "data").touch()
    status, _, error = fetch("all")
    assert status == 1 and "set SAMOA_FD_DATA" in error


@pytest.mark.parametrize(
    ("words", "text"),
    [(["monai"], "mean monai_valley"), ([], "needs a name"), (["all", "-mirror"], "needs a URL")],
)
def test_bad_arguments_are_refused(words, text, fetch):
    status, _, error = fetch(*words)
    assert status == 2 and text in error


def test_the_real_sums_and_recipes_give_the_real_files(data, fetch, tmp_path):
    """The sources of SPE10 are made again from the layers, in their own layout.

    Those of the floods cannot be, so their files are put in place, and must be found right.
    """
    wanted = {}
    for name, data_set in data_sets().items():
        for file, entry in data_set["files"].items():
            content = wanted[f"{name}/{file}"] = (data / name / file).read_bytes()
            values = content.split(b"\n", 2)[2].split()[:-1] if name == "spe10" else []
            if entry.get("recipe") == "spe10_permx":
                content = gzip.compress(b"".join(b"%.18e,1,2\n" % float(k) for k in values))
            elif entry.get("recipe") == "spe10_poro":
                content = b"\n".join(values + values[::-1])
            elif "recipe" in entry:
                put(tmp_path / "data" / name / file, content)
            if "source" in entry:
                assert re.match(r"[\w-]+/[\w-]+/[0-9a-f]{40}/", entry["source"])
                put(tmp_path / "served" / entry["source"], content)
    assert fetch("all")[0] == 0 and contents(tmp_path / "data") == wanted


def test_a_telemac_mesh_becomes_a_raster_of_its_bed():
    x, y = np.array([[530, 630, 530], [6850, 6850, 6750]], ">f4")
    integers = [[2, 0], [0] * 10, [1, 3, 3, 1], [1, 3, 2], [0, 0, 0]]
    counts, *header = (np.array(each, ">i4").tobytes() for each in integers)
    values = [np.array(each, ">f4").tobytes() for each in (x, y, [0], 0 * x, x / 10)]
    records = [b"title", counts, b"SURFACE LIBRE   M", b"FOND            M", *header, *values]
    sizes = [len(each).to_bytes(4, "big") for each in records]
    source = b"".join(size + each + size for size, each in zip(sizes, records, strict=True))
    with rasterio.open(io.BytesIO(_flood_recipes.malpasset_bed(source))) as raster:
        assert raster.read(1)[[0, 2, 9], [0, 3, 9]].tolist() == [53.5, 56.5, -9999]


def test_merewethers_houses_and_road_are_drawn_on_its_survey():
    survey = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9999\n"
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("topography1.asc", survey + "1.5 2 3\n-9999 5 6\n")
    west = b"0,0\n1.2,0\n1.2,2\n0,2\n"
    for recipe, expected in (
        (_flood_recipes.merewether_bed, [[4.5, 2, 3], [-9999, 5, 6]]),
        (_flood_recipes.merewether_manning, [[0.02, 0.04, 0.04]] * 2),
    ):
        with rasterio.open(io.BytesIO(recipe(archive.getvalue(), west))) as raster:
            assert raster.read(1) == pytest.approx(np.array(expected))


def test_malpassets_tables_are_read_from_a_script_without_running_it():
    script = b"exit(1)\nfield_pts = {\n 1: (4, 5.25)}\n  field_gauge_obs_mx = [\n 14\n ]"
    assert _flood_recipes.malpasset_survey(script) == b"name,x,y,highest_level\nP1,4.0,5.2,14.0\n"


def test_each_file_of_a_demos_options_has_a_source():
    known = {f"{name}/{file}" for name, each in data_sets().items() for file in each["files"]}
    for demo in (CHECKOUT / "demos").glob("*.opts"):
        for file in re.findall(r"\{SAMOA_FD_DATA\}/(\S+)", text := demo.read_text()):
            assert file in known and f"samoa-fd fetch {file.partition('/')[0]}" in text


@pytest.mark.parametrize(
    ("plugin", "demo", "name"),
    [
        ("shallow_water", "monai", "monai_valley"),
        ("shallow_water", "north_sea", "gmsh_meshes"),
        ("shallow_water", "chile2010", "chile_2010"),
        ("porous_media", "spe10", "spe10"),
    ],
)
def test_a_demo_without_its_data_names_the_command(plugin, demo, name, cli, tmp_path, monkeypatch):
    monkeypatch.delenv("SAMOA_FD_DATA", raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    run = cli(f"-options_file '{CHECKOUT}/demos/{demo}.opts'", plugin)
    assert data_folder() == tmp_path / "samoa-fd" and f"{data_folder()}/{name}/" in run.err
    assert run.status == 2 and f"`samoa-fd fetch {name}`" in run.err
