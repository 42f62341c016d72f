"""Ordinary scripts that five lines make adaptive, against the same scripts on a uniform grid."""

import re
import sys

import pytest
from helpers import CHECKOUT


def run(text):
    exec(text, names := {})
    return names["result"], names["unknowns"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "finest", "tolerance"),
    [
        ("cahn_hilliard", 9, 5e-3),
        ("rayleigh_benard", 7, 5e-4),
        ("obstacle", 8, 5e-4),
        ("wave_irksome gauss", 7, 1e-2),
        ("wave_irksome multistep", 7, 1e-2),
    ],
)
def test_a_third_of_the_unknowns_give_the_uniform_grids_result(
    command, finest, tolerance, tmp_path, monkeypatch, figure
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", command.split())
    text = (CHECKOUT / "demos" / f"{sys.argv[0]}.py").read_text()
    assert text.count("  # adaptive\n") <= 5 and re.search(rf"adapted\(.*, {finest}\)", text)
    result, unknowns = run(text)

    fixed = re.sub(r"^.*  # adaptive\n", "", text, flags=re.MULTILINE)
    fixed = fixed.replace("sfd.Interpolant", "Function")
    assert "sfd" not in fixed
    finer = rf"import samoa_fd\nmesh = samoa_fd.SierpinskiGrid(\1).refined({finest}).mesh"
    expected, all_unknowns = run(re.sub(r"^mesh = (.*)", finer, fixed, flags=re.MULTILINE))
    figure(gap=abs(result / expected - 1), share=unknowns / all_unknowns)
    assert result == pytest.approx(expected, rel=tolerance)
    assert unknowns <= all_unknowns / 3
