"""Plots a run of spe10.opts over OPM Flow's curves, as comparison.png in the run's folder.

    python demos/spe10.py samoa-output-001

Oil is compared at equal injected volume, since OPM Flow's two-point fluxes pass a little less.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd


def curves(path):
    """Water cut, oil produced and water injected, from production.csv or OPM Flow's table."""
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3)).T


def opm_flow():
    data = sfd.data_folder()
    if not (path := data / "spe10" / "layer85_opm_flow.csv").exists():
        sys.exit(
            f"there is no {path}. `samoa-fd fetch spe10` gets the rock only: run OPM Flow on the "
            "case, and list days, water cut, oil produced and water injected under a header line"
        )
    return curves(path)


def compare(ours, theirs):
    """The greatest relative gap in oil, and the ratios of volumes at 5 % water cut and the end."""

    def at_breakthrough(cut, injected):
        after = np.argmax(cut >= 0.05)
        return np.interp(0.05, cut[after - 1 : after + 1], injected[after - 1 : after + 1])

    shared = theirs[2] <= ours[2, -1]
    gaps = np.interp(theirs[2, shared], ours[2], ours[1]) / theirs[1, shared] - 1
    breakthrough = at_breakthrough(*ours[::2]) / at_breakthrough(*theirs[::2])
    return gaps[abs(gaps).argmax()], breakthrough, ours[2, -1] / theirs[2, -1]


def main(folder):
    ours, theirs = curves(Path(folder) / "production.csv"), opm_flow()
    gap, breakthrough, injected = compare(ours, theirs)
    print(
        f"Oil differs from OPM Flow's by at most {gap:+.1%}. The volume injected is "
        f"{breakthrough:.3f} times its own at 5 % water cut, and {injected:.3f} times at the end."
    )
    figure = Figure(figsize=(10, 4), layout="constrained")
    for row, (axes, label) in enumerate(
        zip(figure.subplots(1, 2), ("water cut", "oil produced (m³)"), strict=True)
    ):
        axes.plot(theirs[2], theirs[row], "k.", label="OPM Flow")
        axes.plot(ours[2], ours[row], label="samoa-fd")
        axes.set(xlabel="water injected (m³)", ylabel=label)
        axes.legend()
    figure.savefig(Path(folder) / "comparison.png", dpi=100)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
