"""Rain on a V-shaped catchment, with its hydrograph plotted over the kinematic wave's.

    scripts/in-env python demos/v_catchment.py [PICTURE]

Two hillsides drain into a channel between them, and all three fall towards the south. It rains for
90 minutes. The case is that of Di Giammarco, Todini and Lamberti (1996), with tilted hillsides.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import samoa_fd as sfd
from samoa_fd.plugins.shallow_water import ShallowWater

HILL, CHANNEL, LENGTH = 800, 20, 1000  # m
ACROSS, ALONG = 0.05, 0.02  # slopes
HILL_MANNING, CHANNEL_MANNING = 0.015, 0.15
RAIN, STORM = 3e-6, 5400  # m/s, s
WIDTH = 2 * HILL + CHANNEL
TIMES = np.arange(0, 2 * STORM + 1, 60)


def hydrograph(volumes):
    """The mean outflow in m³/s between the TIMES, from the volumes that are stored at them."""
    return RAIN * WIDTH * LENGTH * (TIMES[1:] <= STORM) - np.diff(volumes) / np.diff(TIMES)


def simulate(**options):
    water = ShallowWater(
        sfd.SierpinskiGrid.rectangle(3, 2, WIDTH, LENGTH, origin=(-WIDTH / 2, 0)),
        bed=f"{ALONG}*y + {ACROSS}*max(abs(x) - {CHANNEL / 2}, 0)",
        manning=f"where(abs(x) < {CHANNEL / 2}, {CHANNEL_MANNING}, {HILL_MANNING})",
        rain=f"where(t < {STORM}, {RAIN}, 0)",
        boundaries={3: "outflow"},
        **{"local_steps": True} | options,
    )
    volumes = []
    for time in TIMES:
        water.advance(time)
        volumes.append(water.mass())
    return hydrograph(volumes)


def kinematic_wave(parts=1000, dt=0.25):
    """The hydrograph if friction balances gravity everywhere, by upwind differences.

    On a hillside the depth depends only on the distance that the water has run. The channel's water
    is level across, and spreads onto the hillsides' feet.
    """
    slope = np.hypot(ACROSS, ALONG)
    cos, sin = ACROSS / slope, ALONG / slope
    run, middles = np.linspace(0, HILL / cos, parts + 1), (np.arange(parts) + 0.5) / parts
    depths = np.linspace(0, 1, 1001) ** 2
    areas = CHANNEL * depths + depths**2 / ACROSS
    conveyance = CHANNEL / CHANNEL_MANNING + 0.75 * depths / (ACROSS * HILL_MANNING)
    discharges = np.sqrt(ALONG) * conveyance * depths ** (5 / 3)
    depth, area, outflows = np.zeros(parts + 1), np.zeros(parts + 1), []
    for time in np.arange(0, TIMES[-1], dt):
        rain, flow = RAIN * (time < STORM), np.sqrt(slope) / HILL_MANNING * depth ** (5 / 3)
        discharge = np.interp(area, areas, discharges)
        from_hills = 2 * cos * np.interp(LENGTH * middles / sin, run, flow)
        outflows.append(discharge[-1] + 2 * sin * HILL * flow.mean())
        depth[1:] += dt * (rain - np.diff(flow) / run[1])
        area[1:] += dt * (rain * CHANNEL + from_hills - np.diff(discharge) * parts / LENGTH)
    return np.reshape(outflows, (len(TIMES) - 1, -1)).mean(axis=1)


def error_of(computed, reference):
    """The RMS difference, as a share of the peak."""
    return np.sqrt(np.mean((computed - reference) ** 2)) / reference.max()


def main(picture, **options):
    if picture.exists():
        sys.exit(f"{picture} exists already. Remove it, or name another picture.")
    computed, reference = simulate(**options), kinematic_wave()
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes, minutes = figure.subplots(), (TIMES[1:] + TIMES[:-1]) / 120
    axes.plot(minutes, reference, "k", linewidth=0.8, label="kinematic wave")
    axes.plot(minutes, computed, "tab:blue", label="samoa-fd")
    axes.set(xlabel="time (min)", ylabel="outflow (m³/s)")
    axes.legend()
    figure.savefig(picture, dpi=110)
    print(f"RMS error {error_of(computed, reference):.2%} of the peak; plotted in {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "v-catchment.png"))
