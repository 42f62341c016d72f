"""A progress bar on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import shutil
import sys
from time import perf_counter

from tqdm import tqdm

from samoa_fd.grid._sierpinski import forest_of
from samoa_fd.run._simulation import Simulation

# Seconds between updates. There is also one after every tenth of the run.
_BAR_INTERVAL = 0.1
_LINE_INTERVAL = 60.0


class Progress:
    """Shows, on rank 0, the progress towards the end time or the last step, whichever is nearer."""

    def __init__(self, simulation: Simulation, end_time: float, max_steps: float) -> None:
        self._simulation = simulation
        self._limits = end_time, max_steps
        self._shown_at = perf_counter()
        self._tenths = 0
        self._bar = None
        self._is_first_rank = forest_of(simulation.grid).team.rank == 0
        if self._is_first_rank and sys.stderr.isatty():
            # tqdm draws nothing on a terminal that does not know its size, as in some containers.
            columns, rows = shutil.get_terminal_size()
            layout = "{percentage:3.0f}%|{bar}| {desc}, {remaining} left"
            self._bar = tqdm(total=1, bar_format=layout, ncols=columns, nrows=rows)

    def update(self) -> None:
        if not self._is_first_rank:
            return
        simulation, (end_time, max_steps) = self._simulation, self._limits
        done = min(1.0, max(simulation.time / end_time, simulation.steps / max_steps))
        wait = _LINE_INTERVAL if self._bar is None else _BAR_INTERVAL
        if int(10 * done) == self._tenths and perf_counter() - self._shown_at < wait:
            return
        self._tenths, self._shown_at = int(10 * done), perf_counter()
        state = (
            f"t = {simulation.time:.4g} s, step {simulation.steps:,}, "
            f"{simulation.grid.num_cells:,} cells"
        )
        if self._bar is None:
            print(f"{int(100 * done):3d}%  {state}", flush=True)
        else:
            self._bar.n = done
            self._bar.set_description_str(state)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
