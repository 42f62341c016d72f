"""The peer's side of the benchmarks. It runs in ANUGA's own environment.

Usage: anuga_cases.py dam_break DE0|DE1 | monai DATA_FOLDER | rain DE0|DE1 BLOCKS HILLSIDE_AS_JSON
The last line printed is JSON. Only ANUGA's time stepping is timed.
"""

import json
import sys
from pathlib import Path
from time import perf_counter

import anuga
import numpy as np
from scipy.interpolate import RegularGridInterpolator

GAUGES = [(4.521, 1.196), (4.521, 1.696), (4.521, 2.196)]


def evolve(domain, interval, end_time, observe=lambda: None):
    """Steps to the end, and returns the seconds and cell updates that took."""
    seconds, steps, rows = 0.0, 0, []
    start = perf_counter()
    for time in domain.evolve(yieldstep=interval, finaltime=end_time):
        if time > 0:
            seconds += perf_counter() - start
            steps += domain.number_of_steps
        rows.append((time, observe()))
        start = perf_counter()
    cells = len(domain)
    return {"seconds": seconds, "cells": cells, "cell_updates": int(steps * cells), "rows": rows}


def dam_break(algorithm):
    domain = anuga.rectangular_cross_domain(181, 181, len1=1000, len2=1000, origin=(-500, -500))
    domain.set_flow_algorithm(algorithm)
    domain.set_store(False)
    domain.set_quantity("elevation", -10.0)
    domain.set_quantity("friction", 0.0)
    domain.set_quantity("stage", lambda x, y: np.where(np.hypot(x, y) < 100, 10.0, 0.0))
    wall = anuga.Reflective_boundary(domain)
    domain.set_boundary(dict.fromkeys(("left", "right", "bottom", "top"), wall))
    return evolve(domain, 8.0, 8.0)


def monai(folder):
    def ring(x0, x1, y0, y1):
        return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]

    domain = anuga.create_domain_from_regions(
        ring(0, 5.488, 0, 3.402),
        boundary_tags={"wall": [0, 1, 2], "wave": [3]},
        maximum_triangle_area=2e-3,
        interior_regions=[(ring(3.2, 5.4, 0.9, 2.7), 5e-4), (ring(4.85, 5.3, 1.65, 2.15), 5e-5)],
    )
    domain.set_flow_algorithm("DE0")
    domain.set_store(False)
    domain.set_minimum_allowed_height(1e-5)

    x, y, depth = np.loadtxt(Path(folder) / "Benchmark_2_Bathymetry.txt", skiprows=1).T
    axes = np.unique(x), np.unique(y)
    bed = RegularGridInterpolator(
        axes, -depth.reshape(len(axes[0]), -1), bounds_error=False, fill_value=None
    )
    domain.set_quantity("elevation", lambda x, y: bed((x, y)))
    domain.set_quantity("friction", 0.0025)
    domain.set_quantity("stage", 0.0)
    times, wave = np.loadtxt(Path(folder) / "Benchmark_2_input.txt", skiprows=1).T
    incoming = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(
        domain, lambda time: float(np.interp(time, times, wave))
    )
    domain.set_boundary({"wall": anuga.Reflective_boundary(domain), "wave": incoming})
    cells = [domain.get_triangle_containing_point(gauge) for gauge in GAUGES]
    surface = domain.quantities["stage"]
    return evolve(domain, 0.05, 25.0, lambda: surface.centroid_values[cells].tolist())


def rain(algorithm, blocks, hillside):
    """Rain on a plane that ends in a free fall. The rows have the stored volume."""
    case, blocks = json.loads(hillside), int(blocks)
    length, width = case["length"], case["width"]
    domain = anuga.rectangular_cross_domain(blocks * length // width, blocks, length, width)
    domain.set_flow_algorithm(algorithm)
    domain.set_store(False)
    for name in ("elevation", "stage"):
        domain.set_quantity(name, lambda x, y: case["slope"] * (length - x))
    domain.set_quantity("friction", case["manning"])
    walls = dict.fromkeys(("left", "bottom", "top"), anuga.Reflective_boundary(domain))
    domain.set_boundary(walls | {"right": anuga.Dirichlet_boundary([-10, 0, 0])})
    anuga.Rate_operator(domain, rate=case["rain"])
    return evolve(domain, case["interval"], case["end"], domain.get_water_volume)


if __name__ == "__main__":
    result = {"dam_break": dam_break, "monai": monai, "rain": rain}[sys.argv[1]](*sys.argv[2:])
    print(json.dumps(result | {"version": anuga.__version__}))
