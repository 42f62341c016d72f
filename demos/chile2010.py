"""Plots a run of chile2010.opts over the record of buoy 32412, as buoy.png in the run's folder.

    python demos/chile2010.py samoa-output-001

The record is from NOAA's DART network, with the tide removed.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd

DATA = sfd.data_folder()


def first_crest(times, surface):
    """Its height and time. The buoy also felt the earthquake, hours before the wave."""
    window = (times > 9000) & (times < 14_000)
    return surface[window].max(), times[window][surface[window].argmax()]


def main(folder):
    if not (record := DATA / "chile_2010" / "32412_notide.txt").exists():
        sys.exit(f"there is no {record}; `samoa-fd fetch chile_2010` gets it")
    computed = np.loadtxt(Path(folder) / "probes.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for label, series, style in (
        ("measured", np.loadtxt(record).T, "k"),
        ("samoa-fd", computed, ""),
    ):
        print("{}: the first crest is {:.3f} m at {:,.0f} s".format(label, *first_crest(*series)))
        axes.plot(series[0] / 3600, series[1], style, label=label)
    axes.set(title="buoy 32412", xlabel="hours after the earthquake", ylabel="surface (m)")
    axes.set(xlim=(2, computed[0, -1] / 3600), ylim=(-0.15, 0.27))
    axes.legend()
    figure.savefig(Path(folder) / "buoy.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
