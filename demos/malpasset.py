"""The Malpasset dam break of 1959, plotted over the police's survey and EDF's scale model.

    scripts/in-env python demos/malpasset.py [PICTURE [MAX_LEVEL]]

The default level, 15, has cells of 48 m. `samoa-fd fetch malpasset` gets the data.
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater

FOLDER = sfd.data_folder() / "malpasset"
RESERVOIR = "where((x < 4701.18 - 0.18368*(y - 4143.41)) & ((y < 4700) | (x < 4200)), 100, 0)"
TIMES = np.arange(0, 2001, 2)
ARRIVAL_HEIGHT = 0.1  # m


def simulate(max_level=None):
    """By title: the points' names, the measured values and the computed ones."""
    survey, model = (
        np.genfromtxt(FOLDER / name, delimiter=",", names=True, dtype=None, encoding="utf-8")
        for name in ("survey.csv", "scale_model.csv")
    )
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(2, 1, 17_240, 9_200, origin=(530, -2_350)),
        bed=FOLDER / "bed.tif",
        bed_fill=110,
        surface=RESERVOIR,
        manning=0.033,
        max_level=max_level,
    )
    points, readings = [(row["x"], row["y"]) for row in (*survey, *model)], []
    for time in TIMES:
        water.advance(time)
        readings.append(water.probe(points))
    at_survey, at_model = np.hsplit(np.array(readings), [len(survey)])
    has_risen = at_model > at_model[0] + ARRIVAL_HEIGHT
    arrivals = np.where(has_risen.any(axis=0), TIMES[has_risen.argmax(axis=0)], np.inf)
    return {
        "survey: highest level (m)": (survey["name"], survey["highest_level"], at_survey.max(0)),
        "scale model: highest level (m)": (model["name"], model["highest_level"], at_model.max(0)),
        "scale model: arrival (s)": (model["name"], model["arrival"], arrivals),
    }


def main(picture, max_level=None):
    if not FOLDER.is_dir():
        sys.exit(f"{FOLDER} is missing. `samoa-fd fetch malpasset` gets it.")
    if picture.exists():
        sys.exit(f"{picture} exists already. Remove it, or name another picture.")
    start, errors = process_time(), []
    results = simulate(max_level)
    print(f"{process_time() - start:.0f} s of processor time")
    figure = Figure(figsize=(9, 9), layout="constrained")
    for axes, title in zip(figure.subplots(len(results)), results, strict=True):
        names, measured, computed = results[title]
        axes.plot(names, measured, "ko", label="measured")
        axes.plot(names, computed, "x-", color="tab:blue", label="samoa-fd")
        axes.set_title(title)
        errors.append(np.sqrt(np.mean((computed - measured) ** 2)))
        print(f"{title}: RMS error {errors[-1]:.2f}")
    figure.axes[0].legend()
    figure.savefig(picture, dpi=100)
    print(f"They are plotted in {picture}")
    return errors


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "malpasset.png"), *map(int, sys.argv[2:]))
