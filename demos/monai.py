"""The Monai valley experiment from Python, with the gauges plotted over the measurements.

    scripts/in-env python demos/monai.py [PICTURE]

The measurements are CRIEPI's (Matsuyama and Tanaka 2001), from NTHMP benchmark 7.
`samoa-fd fetch monai_valley` gets them.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import Region, ShallowWater

DATA = sfd.data_folder()
FOLDER = DATA / "monai_valley"
GAUGES = {5: (4.521, 1.196), 7: (4.521, 1.696), 9: (4.521, 2.196)}


def measurements():
    """Times, and the three gauges' raw readings in cm, over the first 25 s."""
    rows = np.loadtxt(FOLDER / "output_ch5-7-9.txt", skiprows=1)
    rows = rows[rows[:, 0] <= 25]
    return rows[:, 0], rows[:, 1:]


def compare(computed):
    """Each gauge's RMS error in cm from 10 s on, and its peak over the measured one."""
    times, measured = measurements()
    errors = (computed - measured)[times >= 10]
    return np.sqrt(np.mean(errors**2, axis=0)), computed.max(axis=0) / measured.max(axis=0)


def simulate(times):
    """The finished run, and its gauges in cm. The settings are those of monai.opts."""
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(3, 2, 5.488, 3.402),
        bed=FOLDER / "Benchmark_2_Bathymetry.txt",
        bed_is_depth=True,
        manning=0.01,
        boundaries={1: FOLDER / "Benchmark_2_input.txt"},
        min_level=6,
        max_level=11,
        regions=[Region(box=(4.85, 5.3, 1.65, 2.15), max_level=14)],
        tolerance=1.5,
        runup_box=(4.9, 5.3, 1.7, 2.1),
    )
    readings = []
    for time in times:
        water.advance(time)
        readings.append(100 * water.probe(list(GAUGES.values())))
    return water, np.array(readings)


def plot(path, times, measured, computed):
    figure = Figure(figsize=(9, 7), layout="constrained")
    panels = figure.subplots(len(GAUGES), sharex=True, sharey=True)
    for index, (axes, number) in enumerate(zip(panels, GAUGES, strict=True)):
        axes.plot(times, measured[:, index], "k", linewidth=0.8, label="measured")
        axes.plot(times, computed[:, index], "tab:blue", label="samoa-fd")
        axes.set(title=f"gauge {number}", ylabel="surface (cm)")
    panels[0].legend()
    panels[-1].set_xlabel("time (s)")
    figure.savefig(path, dpi=110)


def main(picture):
    if not FOLDER.is_dir():
        sys.exit(f"{FOLDER} is missing. `samoa-fd fetch monai_valley` gets it.")
    if picture.exists():
        sys.exit(f"{picture} exists already. Remove it, or name another picture.")
    times, measured = measurements()
    water, computed = simulate(times)
    for number, error, peak in zip(GAUGES, *compare(computed), strict=True):
        print(f"gauge {number}: RMS error {error:.3f} cm, peak {peak:.1%} of the measured one")
    print(f"run-up {water.runup:.4f} m; measured 0.08 to 0.10 m")
    plot(picture, times, measured, computed)
    print(f"The gauges are plotted in {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "monai-gauges.png"))
