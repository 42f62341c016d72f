"""Ring waves: the time of an adaptive run over that of a uniform grid with the same error.

    scripts/in-env python benchmarks/wave.py [ring] [demo]

Times are CPU seconds of set-up and steps, at degree 1 with default settings. The exit status is 1
if a target is missed.
"""

import gc
from time import process_time

import numpy as np
from measuring import report, run_cases, use_one_core
from scipy.special import j0

from samoa_fd import SierpinskiGrid
from samoa_fd.plugins.wave import Wave

POINTS = np.random.default_rng(0).uniform(0, 2, (20_000, 2))
LEVELS = 16, 18, 20


def run(data, end, **options):
    """The seconds, the values at the points and the cell updates; short runs are the best of 3."""
    times = []
    while len(times) < 3 and sum(times) < 10:
        gc.collect()
        start = process_time()
        wave = Wave(SierpinskiGrid.rectangle(1, 1, 2, 2), **data, **options)
        wave.advance(end)
        times.append(process_time() - start)
    return min(times), wave.probe(POINTS), wave.cell_updates


def compare(data, end, exact, targets):
    """Without `exact` values, errors are against those extrapolated from the two finest grids."""
    use_one_core()
    uniform = [run(data, end, max_level=level, adapt_every=0) for level in (14, *LEVELS)]
    times, values, updates = (np.array(each) for each in zip(*uniform, strict=True))
    if exact is None:
        exact = values[-1] + (values[-1] - values[-2]) / 3
    errors = np.linalg.norm(values - exact, axis=1) / np.linalg.norm(exact)
    for index, level in enumerate(LEVELS, 1):
        seconds, found, own_updates = run(data, end, max_level=level)
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        equal = np.exp(np.interp(-np.log(error), -np.log(errors), np.log(times)))
        print(
            f"Level {level}: uniform {times[index]:.2f} s for {errors[index]:.3%}, adaptive "
            f"{seconds:.2f} s for {error:.3%} with {own_updates / updates[index]:.2f} of the cells"
        )
        ratio = round(seconds / equal, 2)
        report("adaptive over uniform time at equal error", ratio, most=targets.get(level, np.inf))


def ring(folder):
    print("A ring from a hump of width 0.05, to the radius 0.6 in a square of side 2", flush=True)
    # Hankel's transform of the hump, by the midpoint rule
    k, r = (np.arange(8000) + 0.5) / 32, np.linspace(0, 1.5, 6000)
    weights = k / 800 * np.exp(-(k**2) / 1600) * np.cos(0.6 * k) / 32
    exact = np.interp(np.hypot(*(POINTS - 1).T), r, [j0(each * k) @ weights for each in r])
    compare({"initial": "exp(-400*((x - 1)**2 + (y - 1)**2))"}, 0.6, exact, {18: 0.5, 20: 0.5})


def demo(folder):
    print("The ring of demos/ring_wave.opts, which crosses the whole square", flush=True)
    data = {
        "initial": "exp(-((x - 1)**2 + (y - 1)**2)/0.07**2)",
        "speed": "1 - 0.4*exp(-((x - 1.5)**2 + (y - 1)**2)/0.2**2)",
        "boundaries": {1: "fixed", 2: "absorbing", 3: "absorbing", 4: "absorbing"},
    }
    compare(data, 1.3, None, {20: 0.5})


if __name__ == "__main__":
    run_cases([ring, demo], __doc__)
