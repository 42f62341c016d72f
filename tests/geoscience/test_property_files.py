"""Permeability, porosity and wells, from the files that reservoir engineers have."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from samoa_fd import InputError
from samoa_fd.toolkit import Layout, Well, read_blocks, read_wells

PERM, PORO = ("PERMX", "PERMY", "PERMZ"), ("PORO",)
PLANE = np.array([[1.5, 4], [2, 5], [3, 6.25]])  # [i, j]


@pytest.fixture
def read(tmp_path):
    def from_text(text, keywords=PERM, **layout):
        (tmp_path / "field").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_blocks(tmp_path / "field", Layout(**{"shape": (3, 2)} | layout), keywords)

    return from_text


def plain_numbers(path):
    lines = path.read_text().splitlines()
    return np.array(" ".join(t for t in lines if t[:1].isdigit()).replace(",", " ").split(), float)


def test_the_spe10_layers(data):
    def layer(name, keywords):
        return read_blocks(data / "spe10" / name, Layout(shape=(60, 220)), keywords).values

    for number in (84, 85):
        for kind, keywords in (("permx", PERM), ("poro", PORO)):
            name = f"layer{number}_{kind}.inc"
            assert (
                layer(name, keywords)[0].T.ravel() == plain_numbers(data / "spe10" / name)
            ).all()
        porosity, permeability = layer(name, PORO), layer(f"layer{number}_permx.inc", PERM)
        assert (porosity.min(), porosity.max()) == (1e-4, 0.4)
        assert round(np.ptp(np.log10(permeability))) == 7
    columns = plain_numbers(data / "spe10" / "layer01_permeability.csv").reshape(220, 60, 3).T
    assert (layer("layer01_permeability.csv", PERM) == columns[:2]).all()
    porosity = layer("layer01_porosity.txt", PORO)[0]
    assert (porosity == np.loadtxt(data / "spe10" / "layer01_porosity.txt")).all()
    assert (porosity == 0).sum() == 68
    deck = read_blocks(data / "spe10" / "LAYER85.DATA", Layout(), PERM)
    assert deck.extent == pytest.approx((0, 365.76, 0, 670.56))
    assert deck.values == pytest.approx(permeability, rel=1e-5)


def test_the_eclipse_decks(data):
    folder = data / "eclipse_properties"

    def layers(name, keywords, shape=None):
        found = (
            read_blocks(folder / name, Layout(shape=shape, layer=k), keywords) for k in range(1, 16)
        )
        return np.array([each.values for each in found])

    porosity, permeability = layers("SPE9.DATA", PORO), layers("SPE9.DATA", PERM)
    assert (porosity.min(), porosity.max(), porosity[1, 0, 5, 7]) == (0.08, 0.17, 0.097)
    assert (permeability.min(), permeability.max()) == pytest.approx((0.00307, 10053.8), rel=1e-5)
    assert permeability.shape == (15, 2, 24, 25)
    assert (layers("PERMVALUES.DATA", PERM, (24, 25)) == permeability[:, :1]).all()
    section = read_blocks(folder / "SPE9.DATA", Layout(layer=1), PERM)
    assert section.extent == pytest.approx((0, 24 * 91.44, 0, 25 * 91.44))
    upright = read_blocks(
        folder / "PERMVALUES.DATA", Layout(shape=(24, 25), layer=3, vertical=True), PERM
    )
    assert pytest.approx(permeability[:, 0, :, 2, None] * [1, 0.01]) == upright.values[:, :, ::-1].T
    model = read_blocks(
        folder / "PERM_SPE10MODEL1.INC", Layout(shape=(100, 1), vertical=True), PERM
    )
    assert model.values.shape == (2, 100, 20)
    assert (model.values[0, 0, -1], model.values[1, -1, 0]) == (69.449, 26.544)
    with pytest.raises(InputError, match="has no PERMX"):
        read_blocks(folder / "TOPSVALUES.DATA", Layout(shape=(24, 25)), PERM)


@pytest.mark.parametrize(
    "text",
    [
        "NOECHO\nPERMX -- 1 2 /\n1.5 2 3\n-- note\n4 5 .625D+01/ the end\nECHO\n",
        "  permx\r\n1.5 2 3 4 5 6.25 /\r\n".encode("utf-16"),
        "PERMX 1*1.5 5*1 /\nACTNUM\n6*1 /\nBOX\n2 3 1 1 1 1 /\nPERMX\n2 3 /\nENDBOX\n"
        "EQUALS\n'PERMX' 4 1 3 2 2 2* /\n/\nADD\nPERMX 1 2 3 2 2 /\n/\n"
        "MULTIPLY\nPERMX 1.25 3 3 2 2 /\n/",
        "PERMY\n3 4 6 8 10 12.5 /\nCOPY\nPERMY PERMX /\n/\nMULTIPLY\nPERMX 0.5 /\n/",
        "1.5,2,3\n4,5,6.25",
        "1.5 4\n2 5\n3 6.25",
        "\ufeff1,5;2;3\n4;5;6,25\n\n",
        "permeability\n1.5\n2\n3\n4\n5\n6.25",
        "PERMX\n1,5\n2\n3\n4\n5\n6,25",
        "1.5 2 3 4\n5 6.25",
        "Layer 1 of 85\n1.5 2 3 4\n# the rest\n5 6.25",
        "1.5,2,3,4,\n5,6.25",
        "sep=;\nk\n1,5;\n2;\n3;\n4;\n5;\n6,25;",
        "1.5 2 3 4 5 6.25\n9 9 9 9 9 9\n8 8 8 8 8 8",
        "kz,rock,kx,ky\n" + "".join(f"9,sand,{k},8\n" for k in PLANE.T.flat),
        "kz,kx,ky\n" + "".join(f"9,{k},8\n" for k in PLANE.T.flat),
        "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n4 5 6.25\n1.5 2 3",
        "y,x,k\n" + "".join(f"{j},{i},{k}\n" for (i, j), k in np.ndenumerate(PLANE)),
    ],
)
def test_each_layout_gives_the_same_plane(read, text):
    assert (read(text).values[0] == PLANE).all()


def test_two_columns_of_whole_numbers_are_not_taken_for_decimal_commas(read):
    assert read("kx,ky\n" + "1,5\n" * 6).values[:, 0, 0].tolist() == [1, 5]
    assert read("k\n" + "1,5\n" * 6).values[:, 0, 0].tolist() == [1.5]


def test_spe10s_own_layout_has_all_layers_of_each_direction_in_turn(read):
    text = "\n".join("\t".join(map(str, row)) for row in np.arange(72).reshape(-1, 6))
    assert read(text, layer=2).values[:, :, 0].tolist() == [[6, 7, 8], [30, 31, 32]]
    assert read(text, PORO, layer=12).values[0, 2, 1] == 71


def test_includes_count_from_the_deck_and_may_not_loop(read, tmp_path):
    (tmp_path / "in c").mkdir()
    (tmp_path / "in c" / "k.inc").write_text("PERMX\n1.5 2 3 4 5 6.25 /")
    assert (read("INCLUDE\n-- here\n 'in c/k.inc' /").values == PLANE).all()
    for name, cause in (("field", "include itself"), ("gone/k.inc", "line 1: INCLUDE fails")):
        with pytest.raises(InputError, match=cause):
            read(f"INCLUDE\n{name} /")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("PERMX\n5*1 /", "PERMX has 5 values, but 3 by 2 cells need 6"),
        ("1 2 3 4 5", "has 5 values .* needs 6"),
        ("", "no rows of numbers"),
        ("k\nn/a\n2\n3\n4\n5\n6", "line 2: 'n/a' is not a number"),
        ("PERMX\n12*1 /", "holds 2 layer"),
        ("-- cut\nPERMX\n6*1", "not closed"),
        ("PERMX\n3*1 3* /", "default"),
        ("PERMX\n1 2 x 4 5 6 /", "line 2"),
        ("PERMX\n999999999999*1 /", "limit"),
        ("PERMX\n6*1 /\nMULTX\n6*0.5 /", "line 3: MULTX is not understood"),
        ("PERMX\n6*1 /\nOPERATE\nPERMX 6* MULTA PERMX 2 1 /\n/", "OPERATE is not understood"),
        ("PERMX\n6*1 /\nEQUALS\nNTG 0.5 /\n/", "of NTG is not understood"),
        ("PERMX\n6*1 /\nMULTIPLY\nPERMX 2 1 9 /\n/", "from 1 to 9"),
        ("PERMX\n6*1 /\nCOPY\nPERMZ PERMY /\n/", "PERMZ, which has no values"),
        ("PERMX\n6*1 /\nDX\n1 5*2 /\nDY\n6*1 /", "differ in size"),
        ("DIMENS\n2 3 1 /\nPERMX\n6*1 /", "has the shape 2,3"),
    ],
)
def test_faulty_property_files_name_their_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


WORDS = "PERMX PERMY COPY EQUALS MULTIPLY BOX DIMENS DX DY INCLUDE / / / 1 2 3 6*1 2* 0 -- ' , ; x"


@given(st.lists(st.sampled_from([*WORDS.split(), "\n", "\n", "\n"]), max_size=25))
def test_random_keywords_give_a_plane_or_a_message(tmp_path_factory, words):
    path = tmp_path_factory.getbasetemp() / "jumble"
    for start in ("", "PERMX\n6*1 /\n"):
        path.write_text(start + " ".join(words))
        with contextlib.suppress(InputError):
            assert read_blocks(path, Layout(shape=(3, 2)), PERM).values.shape[1:] == (3, 2)


def test_wells_in_any_column_order_and_their_errors(tmp_path):
    def wells(text):
        (tmp_path / "wells").write_text(text)
        return read_wells(tmp_path / "wells")

    expected = [Well("P 1", 1, 2, "pressure", 3e7, skin=-1.5)]
    assert wells("Skin;Type;Well;X;Y;Value\n-1,5;BHP;P 1;1;2;3e7") == expected
    assert wells("P 1,1,2,pressure,3e7,0.1,-1.5") == expected
    with pytest.raises(InputError, match="line 2: the well 'B' is of the unknown kind 'gas'"):
        wells("A,0,0,rate,1\nB,1,1,gas,2")
    with pytest.raises(InputError, match="is in bar"):
        wells("name,x,y,kind,value (bar)\nA,0,0,bhp,100")
