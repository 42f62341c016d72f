"""The Merewether flash flood of 2007, with its levels plotted over the marks that it left.

    scripts/in-env python demos/merewether.py [PICTURE [MAX_LEVEL]]

The case is Smith and Wasko's (2012), and the marks are those of their final report, as ANUGA's
validation tests list them. `samoa-fd fetch merewether` gets the rasters.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import PointSource, ShallowWater

FOLDER = sfd.data_folder() / "merewether"
# From upstream to downstream: x and y, and the highest level in m.
MARKS = np.array(
    [
        (382339.42, 6354297.84, 23.36),
        (382354.61, 6354365.21, 23.14),
        (382373.51, 6354387.84, 23.01),
        (382424.40, 6354478.33, 19.98),
        (382509.71, 6354548.22, 18.38),
    ]
)
END = 600  # s, by which the flow is steady


def simulate(max_level=None):
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(3, 4, 320, 415, origin=(382_250, 6_354_266)),
        bed=FOLDER / "bed.tif",
        bed_fill=50,
        manning=FOLDER / "manning.tif",
        sources=[PointSource("creek", 382_265, 6_354_280, 19.7, radius=10)],
        boundaries={2: "outflow", 4: "outflow"},
        hazard=True,
        max_level=max_level,
    )
    water.advance(END)
    return water


def main(picture, max_level=None):
    if not FOLDER.is_dir():
        sys.exit(f"{FOLDER} is missing. `samoa-fd fetch merewether` gets it.")
    if picture.exists():
        sys.exit(f"{picture} exists already. Remove it, or name another picture.")
    water = simulate(max_level)
    levels, depth = water.probe(MARKS[:, :2]), water.maps()["max_depth"]
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    plan, profile = figure.subplots(1, 2)
    image = plan.imshow(depth.values.T, "Blues", origin="lower", extent=depth.box, vmin=0)
    figure.colorbar(image, label="greatest depth (m)")
    plan.plot(*MARKS[:, :2].T, "k.")
    distances = np.append(0, np.hypot(*np.diff(MARKS[:, :2], axis=0).T).cumsum())
    profile.plot(distances, MARKS[:, 2], "ko", label="flood marks")
    profile.plot(distances, levels, "x-", color="tab:blue", label="samoa-fd")
    profile.set(xlabel="distance downstream (m)", ylabel="level (m)")
    profile.legend()
    figure.savefig(picture, dpi=100)
    errors = levels - MARKS[:, 2]
    print(f"The levels differ from the marks by {errors.round(2)} m, and are plotted in {picture}")
    return errors


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "merewether.png"), *map(int, sys.argv[2:]))
