"""The layout of docs/architecture.md: imports point down its table, and folders stay small."""

import ast
import re

from helpers import CHECKOUT

TABLE = (CHECKOUT / "docs" / "architecture.md").read_text()
ROOMS = re.findall(r"^\| `samoa_fd/(\w+)/`", TABLE, re.MULTILINE)


def rooms_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, _, rest = (prefix + alias.name).partition(".")
                if package == "samoa_fd":
                    yield rest.partition(".")[0]


def test_imports_point_down_the_table():
    folders = [path.parent.name for path in (CHECKOUT / "samoa_fd").glob("*/__init__.py")]
    assert sorted(folders) == sorted(ROOMS)
    upwards = [
        f"{room}/{path.name} imports {other}"
        for place, room in enumerate(ROOMS)
        for path in (CHECKOUT / "samoa_fd" / room).glob("*.py")
        for other in rooms_imported_by(path)
        if other in ["plugins", "toolkit", *ROOMS[:place]]
    ]
    assert upwards == []


def test_no_source_folder_holds_more_than_20_files():
    packages = [
        each for top in ("samoa_fd", "plugins") for each in CHECKOUT.glob(f"{top}/**/__init__.py")
    ]
    counts = {p.parent: sum(each.is_file() for each in p.parent.iterdir()) for p in packages}
    assert len(counts) > 20 and {folder: n for folder, n in counts.items() if n > 20} == {}
