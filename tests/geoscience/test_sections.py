import pytest

from samoa_fd import InputError
from samoa_fd.toolkit import read_sections


@pytest.mark.parametrize(
    "text",
    [
        "name,x0,y0,x1,y1\nweir,1.5,2,3,4\n",
        "weir 1.5 2 3 4\n",
        "name,x0,x1,y0,y1\nweir,1.5,3,2,4\n",
        "Section;X1 (m);Y1 (m);X2 (m);Y2 (m)\r\nweir;1,5;2;3;4\r\n",
        "id,lat0,lon0,lat1,lon1\nweir,2,1.5,4,3\n",
        "end_x,end_y,start_x,start_y,name,remark\n3,4,1.5,2,weir,old\n",
    ],
)
def test_every_spelling_of_a_table_of_sections(text, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    assert read_sections(tmp_path / "s.csv") == {"weir": (1.5, 2, 3, 4)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,west,east,south,north\nweir,1,2,3,4\n", "has no column x0, y0, x1, y1"),
        ("name,x0_km,y0_km,x1_km,y1_km\nweir,1,2,3,4\n", "is in km"),
        ("weir,1,2,3\n", "needs name, x0, y0, x1, y1"),
        ("a,1,2,3,4\na,1,2,3,5\n", "line 2: the name 'a' is used twice"),
        ("a,1,2,3,4\nb,1,2,3,nan\n", "line 2"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_sections(tmp_path / "s.csv")
