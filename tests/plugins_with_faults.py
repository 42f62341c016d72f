"""A sound plugin, u_t = -rate u with a rate that grows, and one for each fault of the check's."""

import dataclasses

import numpy as np

from samoa_fd import SimulationError, toolkit


class Sound(toolkit.Simulation):
    def __init__(self, settings):
        super().__init__(toolkit.root_grid(settings).refined(4), adapt_every=0)
        self.rate, self.u = 1.0, 1 + self.forest.corners()[:, :, 0].mean(axis=1)
        self.dye = self.u.copy()

    @property
    def forest(self):
        return toolkit.forest_of(self.grid)

    def take_step(self, until):
        end, before = min(self.time + 0.125, until), self.mass()
        self.u = self.u * np.exp(self.rate * (self.time - end)) + self.source()
        self.time, self.rate, self.dye = end, self.rate + 0.5, self.dye + 1
        self.inflow += self.mass() - before

    def source(self):
        return 0.01 * self.forest.team.max(self.u.max())

    def adapt(self):
        pass

    def mass(self):
        return self.forest.team.total(self.u * self.forest.areas())

    def values_at(self, points, cells, weights):
        return self.u[cells]

    def snapshot(self):
        return {"u": self.u[:, None], "dye": self.dye[:, None]}

    def summary(self):
        return {"momentum": {"initial": 0, "final": 1e-16, "scale": 1}}

    def export_state(self):
        return toolkit.State({"u": self.u, "dye": self.dye}, {"rate": self.rate})

    def import_state(self, grid, state):
        self.grid, self.rate = grid, state.scalars["rate"]
        self.u, self.dye = state.arrays["u"], state.arrays["dye"]


class ForgetsRate(Sound):
    def import_state(self, grid, state):
        super().import_state(grid, toolkit.State(state.arrays, {"rate": self.rate}))


class ForgetsDye(Sound):
    def import_state(self, grid, state):
        super().import_state(grid, toolkit.State({**state.arrays, "dye": self.dye}, state.scalars))


class Unsaved(Sound):
    export_state = toolkit.Simulation.export_state


class Local(Sound):
    def source(self):
        return 0.01 * self.u.max()


class KeepsRankCount(Sound):
    def export_state(self):
        state = super().export_state()
        return toolkit.State(state.arrays, {"rate": self.rate, "ranks": self.forest.team.size})

    def import_state(self, grid, state):
        super().import_state(grid, state)
        self.rate *= self.forest.team.size / state.scalars["ranks"]


class Leaks(Sound):
    def take_step(self, until):
        super().take_step(until)
        self.u *= 1 - 1e-9


class LeaksAndForgets(Leaks, ForgetsRate):
    pass


class BlowsUp(Sound):
    def take_step(self, until):
        raise SimulationError("it blew up")


sound = toolkit.Plugin(
    description="Decay.\nMore about it.",
    options=[],
    build=Sound,
    parallel=True,
    example="-samoa_box 0,1,0,1 -samoa_end_time 1",
    rank_tolerance=1e-12,
    conserved={"mass": 1e-12, "momentum": 1e-12},
)
forgets_rate = dataclasses.replace(sound, build=ForgetsRate)
forgets_dye = dataclasses.replace(sound, build=ForgetsDye, parallel=False)
unsaved = dataclasses.replace(sound, build=Unsaved, parallel=False, conserved={})
local = dataclasses.replace(sound, build=Local)
keeps_rank_count = dataclasses.replace(sound, build=KeepsRankCount)
leaks_and_forgets = dataclasses.replace(sound, build=LeaksAndForgets, parallel=False)
leaks = dataclasses.replace(sound, build=Leaks, parallel=False, conserved={"mass": 1e-12, "x": 1})
blows_up = dataclasses.replace(sound, build=BlowsUp)
