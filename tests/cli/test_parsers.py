"""Each parser gives back what was written in any spelling, and meets garbage with a message."""

import contextlib
import dataclasses
import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from samoa_fd import InputError
from samoa_fd.cli._arguments import collect, with_yaml
from samoa_fd.fields._formula import Formula
from samoa_fd.geoscience._faults import Subfault, read_subfaults
from samoa_fd.geoscience._properties import Layout, read_blocks
from samoa_fd.geoscience._regions import Region, read_regions
from samoa_fd.geoscience._wells import Well, read_wells
from samoa_fd.output._probes import read_probes
from samoa_fd.tables._tables import parse_table
from samoa_fd.tables._text import parse_numbers, read_lines

# Firedrake's kernels make the processor flush subnormal numbers to 0.
floats = functools.partial(st.floats, allow_subnormal=False)
NUMBERS = floats(-1e9, 1e9)
NAMES = st.from_regex(r"[A-Z][éñe][a-z]{2,5}[0-9]( s[üu]d)?", fullmatch=True)
NOTATIONS = st.sampled_from(
    [repr, "{:.17E}".format, lambda value: f"{value:+.17e}".replace("e", "D")]
)
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "a fïle"


def save(draw, path, lines):
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\n \n"]))
    text, encoding = newline.join(lines) + draw(st.sampled_from(["", newline])), draw(ENCODINGS)
    path.write_bytes(
        text.replace("\u2212", "-" if encoding == "cp1252" else "\u2212").encode(encoding)
    )
    return path


def spelling(draw, comma=False):
    notation, minus = draw(NOTATIONS), draw(st.sampled_from("-\u2212"))

    def spell(value):
        text = notation(float(value)).replace("-", minus)
        # Three digits after a comma could be thousands, which is refused.
        return f"{value:.17e}".replace(".", ",") if comma else text

    return spell


def save_table(draw, path, rows):
    """Dictionaries, as some spreadsheet or script might write them."""
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", "   ", " ", "|"]))
    spell = spelling(draw, "," not in delimiter and draw(st.booleans()))
    names = draw(st.permutations(list(rows[0])))
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    quote = '"' * (delimiter == " " or draw(st.booleans()))
    end = draw(st.sampled_from(["", delimiter]))
    cells = [[case(name) for name in names]] + [
        [row[n] if isinstance(row[n], str) else spell(row[n]) for n in names] for row in rows
    ]
    lines = [delimiter.join(quote + cell + quote for cell in row) + end for row in cells]
    titles = st.sampled_from(["Relevé of 27 February 2010", "# made by 2 of us", delimiter * 2])
    excel = [f"sep={delimiter}"] * (delimiter in ",;" and draw(st.booleans()))
    return save(draw, path, excel + draw(st.lists(titles, max_size=2)) + lines)


def rows_of(**columns):
    return st.lists(
        st.fixed_dictionaries(columns),
        min_size=1,
        max_size=4,
        unique_by=lambda row: next(iter(row.values())),
    )


@given(st.data(), st.lists(floats(allow_nan=False), min_size=1, max_size=5), st.booleans())
def test_numbers(path, data, values, comma):
    words = list(map(spelling(data.draw, comma), values))
    assert parse_numbers([(1, words)], path).tolist() == values


@given(st.data(), rows_of(time=NUMBERS, eta=NUMBERS))
def test_tables(path, data, rows):
    table = parse_table(read_lines(save_table(data.draw, path, rows)), path)
    found = table.numbers(table.columns({"time": (), "value": ("eta",)}), 2)
    assert found.T.tolist() == [[row["time"], row["eta"]] for row in rows]


@given(st.data(), rows_of(name=NAMES, lon=NUMBERS, lat=NUMBERS))
def test_probes(path, data, rows):
    probes = read_probes(save_table(data.draw, path, rows))
    assert probes.names == [row["name"] for row in rows]
    assert probes.points.tolist() == [[row["lon"], row["lat"]] for row in rows]


KINDS = st.sampled_from(["rate", "BHP"])


@given(st.data(), rows_of(name=NAMES, x=NUMBERS, y=NUMBERS, kind=KINDS, value=NUMBERS))
def test_wells(path, data, rows):
    assert read_wells(save_table(data.draw, path, rows)) == [Well(**row) for row in rows]


SIZES, ANGLES = floats(2e4, 1e5), floats(0, 90)
SUBFAULTS = rows_of(
    **dict.fromkeys(("x", "y", "strike", "dip", "rake", "slip"), ANGLES),
    **dict.fromkeys(("length", "width"), SIZES),
    depth=floats(1e5, 2e5),
    reference=st.sampled_from(["top center", "Centroid", "NOAA SIFT"]),
)


@given(st.data(), SUBFAULTS)
def test_faults(path, data, rows):
    assert read_subfaults(save_table(data.draw, path, rows)) == [Subfault(**row) for row in rows]


LOW, HIGH = floats(-1e6, -1), floats(1, 1e6)


@given(st.data(), rows_of(x1=LOW, x2=HIGH, y1=LOW, y2=HIGH, minlevel=st.integers(0, 9), t2=HIGH))
def test_regions(path, data, rows):
    assert read_regions(save_table(data.draw, path, rows)) == [
        Region((r["x1"], r["x2"], r["y1"], r["y2"]), r["minlevel"], end=r["t2"]) for r in rows
    ]


@given(st.data(), st.lists(NUMBERS, min_size=6, max_size=6), st.integers(1, 6), st.booleans())
def test_property_files(path, data, values, per_line, is_deck):
    words = list(map(spelling(data.draw, data.draw(st.booleans())), values))
    gap = data.draw(st.sampled_from([" ", "\t"]))
    per_line += per_line == 2 and not is_deck  # three rows of two would be the transposed matrix
    lines = [gap.join(words[start : start + per_line]) for start in range(0, 6, per_line)]
    if is_deck:
        lines = ["-- Épaisseur", data.draw(st.sampled_from(["PORO", "poro "])), *lines, "/"]
    elif data.draw(st.booleans()):
        lines = ["Porosity of the top layer", *lines]
    blocks = read_blocks(save(data.draw, path, lines), Layout(shape=(3, 2)), ["PORO"])
    assert blocks.values[0].T.ravel().tolist() == values


@given(st.data(), NUMBERS, NUMBERS, st.sampled_from([str.lower, str.upper]))
def test_formulas(data, a, b, case):
    spell = spelling(data.draw)
    text = f"{spell(a)}\xa0*\t{case('cos')}({case('pi')} * x)\n+ {spell(b)}"
    assert Formula(text)(1.0, 0.0) == b - a


OPTIONS = st.dictionaries(st.from_regex(r"sw_[a-z]{1,6}", fullmatch=True), NAMES, min_size=1)


def options_in(path, option="-options_file"):
    return {each.name: each.value for each in with_yaml(collect([option, str(path)]))}


@given(st.data(), OPTIONS)
def test_options_files(path, data, options):
    form = data.draw(
        st.sampled_from(['-{} "{}"', "  -{}\t'{}' # why", "-{} \u201c{}\u201d \\", '-{}\n "{}"'])
    )
    lines = [form.format(name.upper(), value) for name, value in options.items()]
    assert options_in(save(data.draw, path, ["# Café", *lines])) == options


@given(st.data(), OPTIONS, st.sampled_from(["  ", "\t", "\xa0\xa0"]))
def test_yaml_files(path, data, options, indent):
    lines = ["sw:"] + [f"{indent}{name[3:]}: {value}" for name, value in options.items()]
    assert options_in(save(data.draw, path, lines), "-options_file_yaml") == options


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("samoa:\n  end time: 3", "'samoa_end time 3' .* no option's name"),
        ("a: " + "[" * 10**5, "limit"),
        ("a:\n  " + "- " * 10**5, "limit"),
        ("0: &0 1\n" + "".join(f"a: &{k + 1} {{p: *{k}, q: *{k}}}\n" for k in range(40)), "limit"),
    ],
    ids=len,
)
def test_yaml_that_petsc_would_lose_or_never_finish(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        options_in(path, "-options_file_yaml")


def test_a_quotation_mark_in_yaml_hides_no_options(path):
    path.write_text('a: 5" disk\nb: -x*2\nc:\n')
    assert options_in(path, "-options_file_yaml") == {"a": '5" disk', "b": "-x*2", "c": None}


FAULT = ",".join(each.name for each in dataclasses.fields(Subfault))
READERS = {
    "probes": (read_probes, "name,lon,lat\nA,1,2\nB,3,4\n"),
    "wells": (read_wells, "name x y kind value skin\nA 1 2 rate 3 0\nB 1 2 bhp 3 0\n"),
    "faults": (read_subfaults, f"{FAULT}\n1,2,9e3,4,5,6,2e4,1e4,1,centroid\n"),
    "regions": (read_regions, "x1;x2;y1;y2;max_level;end\n0;1,5;0;1;3;9\n"),
    "deck": (lambda p: read_blocks(p, Layout(), ["PORO"]), "DIMENS\n3 2 1 /\nPORO\n2*1 4*2 /\n"),
    "matrix": (lambda p: read_blocks(p, Layout(shape=(3, 2)), ["PORO"]), "phi\n1,2,3\n4,5,6\n"),
    "options": (options_in, "-a 1 # one\n-prefix_push sw_\n-b 'c d'\n"),
    "yaml": (lambda p: options_in(p, "-options_file_yaml"), "sw:\n  a: &n 1\n  b: [*n, 2]\n"),
    "formula": (lambda p: Formula(p.read_text("latin-1"))(np.ones(2), 0), "max(x, 1D0) ** -2"),
}
PIECES = [
    *"\n\n\r\t ,;|\"'#()[]*/-:&\\\0é\u2212°1x",
    "nan",
    "1e999",
    "sep=",
    "km",
    "---",
    "y",
    "<<",
]
DAMAGE = st.one_of(
    st.lists(st.sampled_from(PIECES), max_size=4).map(lambda pieces: "".join(pieces).encode()),
    st.binary(max_size=4),
)


@pytest.mark.parametrize("name", READERS)
@given(st.lists(st.tuples(floats(0, 1), st.integers(0, 9), DAMAGE), min_size=1, max_size=4))
def test_garbage_gives_a_result_or_an_input_error(path, name, edits):
    read, content = READERS[name][0], READERS[name][1].encode()
    for share, length, damage in edits:
        place = math.floor(share * len(content))
        content = content[:place] + damage + content[place + length :]
        path.write_bytes(content)
        with contextlib.suppress(InputError):
            read(path)
