"""A checkpoint of each plugin, as release c3bea54 wrote it, opens whole and goes on."""

import json
import shutil

import h5py
import numpy as np
import pytest
from helpers import CHECKPOINTS, on_first_rank

RUNS = "shallow_water tsunami conservation_law porous_media wave adr steady_adr"


def contents(path):
    """The header, and the arrays of the grid and of the state by name."""
    with h5py.File(path, "r", locking=False) as file:
        header = json.loads(bytes(file["header"][:]))
        arrays = {name: each[:] for name, each in file["leaves"].items()}
        for group in ("arrays", "shared"):
            arrays |= {name: file[f"{group}/{i}"][:] for i, name in enumerate(header[group])}
    return header, arrays


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", RUNS.split())
def test_a_run_of_the_release_opens_whole_and_goes_on(name, cli, shared_path):
    stored, folder = CHECKPOINTS / f"{name}-1.h5", shared_path / "out"
    header, arrays = contents(stored)
    plugin, steps = header["run"]["plugin"], header["counters"]["steps"]
    on_first_rank(folder.mkdir)
    on_first_rank(shutil.copy, stored, folder / f"checkpoint_{steps:09}.h5")
    end = header["run"]["options"]["samoa_end_time"]
    options = "-samoa_restart out" + f" -samoa_end_time {end}" * bool(end)

    # Without a further step, the run stores again just what it has taken up.
    again = cli(f"{options} -samoa_max_steps {steps} -samoa_output_dir again", plugin)
    assert again.status == 0, again.err
    header_again, arrays_again = contents(max((shared_path / "again").glob("checkpoint*")))
    for key in ("counters", "scalars"):
        np.testing.assert_equal({k: header_again[key][k] for k in header[key]}, header[key])
    for key, values in arrays.items():
        np.testing.assert_allclose(arrays_again[key], values, rtol=1e-14, atol=0, err_msg=key)

    summary = cli(f"{options} -samoa_max_steps {steps + 3}", plugin).summary
    assert summary["steps"] == steps + 3 and summary["end_time"] > header["counters"]["time"]
    if name == "steady_adr":
        assert summary["error"] < 0.9 * header["scalars"]["history"][-1][-1]
    else:
        mass = summary["mass"]
        assert mass["final"] == pytest.approx(mass["initial"] + mass["inflow"], rel=1e-9)
