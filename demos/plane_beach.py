"""Solitary waves on a plane beach, plotted over Synolakis's (1987) solution and measurements.

    python demos/plane_beach.py [PICTURE]

These are NTHMP benchmarks 1 and 4. Lengths are in offshore depths d, and times in sqrt(d/g).
`samoa-fd fetch plane_beach` gets the data.
"""

import sys
import tarfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater

DATA = sfd.data_folder()
FOLDER = DATA / "plane_beach"
TOE = 19.85
MANNING = 0.008  # s/m^(1/3), for a very smooth tank; 0.01 lowers the breaking wave's run-up by 8 %
X = np.linspace(-14, 22, 721)


def simulate(height, times, tank_depth=None):
    """The run-up, and the surface along X at some times. Without a tank there is no friction."""
    steepness = np.sqrt(3 * height / 4)
    wave = f"{height}/cosh({steepness}*(x - {TOE + np.arccosh(np.sqrt(20)) / steepness}))**2"
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(100, 1, 100, 1, origin=(-20, 0)),
        bed=f"max(-1, -x/{TOE})",
        surface=wave,
        velocity_x=f"-{wave}",
        gravity=1,
        manning=MANNING * np.sqrt(9.81) / tank_depth ** (1 / 6) if tank_depth else 0,
        boundaries={2: "open"},
        max_level=8 if height < 0.1 else 6,
        runup_box=(-20, 5, 0, 1),
        runup_depth=height / 200,
    )
    profiles = []
    for time in times:
        water.advance(time)
        profiles.append(water.probe(np.column_stack([X, np.full(len(X), 0.43)])))
    water.advance(max(60, water.time))
    return water.runup, profiles


def analytic():
    """The run-up, and the profiles by their times."""
    x, *surfaces = np.genfromtxt(FOLDER / "analytic" / "canonical_profiles.txt", skip_header=5).T
    return np.nanmax(surfaces), {35 + 5 * k: (x, surfaces[k]) for k in (1, 3, 4, 5)}


def measured(case, times):
    with tarfile.open(FOLDER / "lab" / "profs.tgz") as archive:
        return {time: np.loadtxt(archive.extractfile(f"Case{case}.t={time}")).T for time in times}


def main(picture):
    if not FOLDER.is_dir():
        sys.exit(f"there is no {FOLDER}; `samoa-fd fetch plane_beach` gets it")
    if picture.exists():
        sys.exit(f"{picture} exists already. Remove it, or name another picture.")
    cases = {  # height, the tank's depth in m, run-up and profiles
        "analytic": (0.019, None, *analytic()),
        "measured, not breaking": (0.0185, 0.3, 0.076, measured("0_0185", (30, 40, 50, 60))),
        "measured, breaking": (0.3, 0.15, 0.551, measured("0_3", (15, 20, 25, 30))),
    }
    figure, ratios = Figure(figsize=(14, 9), layout="constrained"), {}
    columns = figure.subplots(4, 3, sharex="col", sharey="col").T
    for column, (name, (height, tank, theirs, known)) in zip(columns, cases.items(), strict=True):
        runup, profiles = simulate(height, known, tank)
        ratios[name] = runup / theirs
        print(f"H/d = {height}: run-up {runup:.4f}; {name}: {theirs:.4f}")
        for axes, profile, time in zip(column, profiles, known, strict=True):
            axes.plot(*known[time], "k.", markersize=3, label=name)
            axes.plot(X, profile, label="samoa-fd")
            axes.fill_between(X, -1, -X / TOE, color="tan", zorder=3)
            axes.set_title(f"H/d = {height}, t = {time}", fontsize="medium")
        column[0].legend()
        column[-1].set(xlabel="x/d", xlim=(-25 * theirs, 20), ylim=(-0.3 * theirs, 1.2 * theirs))
    figure.supylabel("surface / d")
    figure.savefig(picture, dpi=100)
    return ratios


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "plane-beach.png"))
