"""What `FunctionSimulation` does for a plugin."""

import firedrake as fd
import numpy as np
import pytest

from samoa_fd import InputError, SimulationError, toolkit
from samoa_fd.cli._arguments import collect
from samoa_fd.run._common import COMMON_OPTIONS


class Growth(toolkit.FunctionSimulation):
    """u_t = source, on a grid that follows the line x = t."""

    def __init__(self, text=""):
        options = [*COMMON_OPTIONS, toolkit.Option("source", toolkit.field, "", "1")]
        settings = toolkit.Settings(options, collect(f"-samoa_box 0,1,0,1 {text}".split()))
        super().__init__(settings, time_step=0.1, tolerance=0.5, max_level=7, min_level=2, margin=0)

    def initial(self):
        x, y = fd.SpatialCoordinate(self.grid.mesh)
        return {"u": fd.Function(fd.FunctionSpace(self.grid.mesh, "DG", 1)).interpolate(x + 2 * y)}

    def solve(self):
        u = next(iter(self.fields.values()))
        u.interpolate(u + self.dt * self.given("source"))

    def indicator(self):
        x = toolkit.forest_of(self.grid).corners()[:, :, 0] - self.time
        crossed = (x.min(axis=1) <= 0.01) & (x.max(axis=1) >= -0.01)
        return toolkit.function_on(self.grid, 1.0 * crossed[:, None], "eta")


class Mixed(Growth):
    def initial(self):
        mesh = self.grid.mesh
        x = fd.SpatialCoordinate(mesh)
        w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "RT", 1))
        w.sub(0).interpolate(fd.as_vector([x[0] ** 2, x[1]]))
        w.sub(1).interpolate(x)
        return {"w": w, "p": fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(3)}

    def solve(self):
        self.fields["p"].assign(self.fields["p"] + self.dt)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_fields_follow_the_grid_and_steps_end_on_time():
    growth = Growth("-samoa_adapt_every 1 -source 2*t")
    forest = toolkit.forest_of(growth.grid)
    assert forest.team.max(int(forest.level.max())) == 7 and growth.grid.num_cells < 2**7
    first = growth.grid.checksum()
    growth.advance(0.8)
    added = 0.1 * 2 * sum(0.1 * step for step in range(1, 9))
    assert growth.steps == 8 and growth.grid.checksum() != first
    assert growth.probe([(0.3, 0.1)]) == pytest.approx(0.5 + added)
    assert growth.mass() == pytest.approx(1.5 + added)
    corners = toolkit.forest_of(growth.grid).corners()
    assert growth.snapshot()["u"] == pytest.approx(corners @ [1, 2] + added)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_mixed_and_vector_fields_are_shown_and_saved(shared_path):
    mixed, again = Mixed("-samoa_adapt_every 1"), Mixed()
    mixed.advance(0.25)
    mixed.save_checkpoint(shared_path / "a.h5")
    again.load_checkpoint(shared_path / "a.h5")
    shown, corners = again.snapshot(), toolkit.forest_of(again.grid).corners()
    assert list(shown) == ["w_0_0", "w_0_1", "w_1", "p"] and again.time == 0.25
    assert shown["w_0_0"] == pytest.approx(corners[..., 0] ** 2, abs=1e-9)
    assert shown["w_1"] == pytest.approx(corners, abs=1e-9) and np.allclose(shown["p"], 3.25)
    assert again.probe([(0.3, 0.1)]) == pytest.approx(0.09) and again.mass() == pytest.approx(1 / 3)
    with pytest.raises(InputError):
        Growth().load_checkpoint(shared_path / "a.h5")


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("-samoa_adapt_every 0", (7, 7)),
        ("-samoa_adapt_every 0 -samoa_min_level 3", (3, 3)),
        ("-samoa_max_level 1", (1, 1)),
        ("-samoa_min_level 8", (8, 8)),
    ],
)
def test_the_options_overrule_the_plugins_levels(text, levels):
    growth = Growth(text)
    assert (growth.min_level, growth.max_level) == levels
    assert growth.grid.num_cells == 2 ** (levels[0] + 1)


@pytest.mark.parallel([1, 2])
def test_levels_out_of_order_and_blow_ups_are_errors_on_all_ranks():
    with pytest.raises(InputError, match="-samoa_max_level"):
        Growth("-samoa_min_level 3 -samoa_max_level 2")
    growth = Growth("-samoa_max_level 2")
    growth.solve = lambda: growth.fields["u"].dat.data.fill(
        np.nan if fd.COMM_WORLD.rank == 0 else 1
    )
    with pytest.raises(SimulationError, match="u is not finite"):
        growth.step()


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_macro_trace_and_quadrature_fields_are_shown_and_probed():
    class Unusual(Mixed):
        def initial(self):
            mesh, (x, y) = self.grid.mesh, fd.SpatialCoordinate(self.grid.mesh)
            spaces = {
                "u": fd.FunctionSpace(mesh, "CG", 1, variant="alfeld"),
                "trace": fd.FunctionSpace(mesh, "HDivT", 1),
                "p": fd.FunctionSpace(mesh, "Quadrature", 2),
            }
            return {name: fd.Function(s).interpolate(x + 2 * y) for name, s in spaces.items()}

    run = Unusual("-samoa_adapt_every 1")
    run.advance(0.2)
    linear = toolkit.forest_of(run.grid).corners() @ [1, 2]
    for name, added in {"u": 0, "trace": 0, "p": 0.2}.items():
        assert run.snapshot()[name] == pytest.approx(linear + added)
    u = run.fields["u"].interpolate(fd.sin(40 * fd.SpatialCoordinate(run.grid.mesh)[0]))
    points = [(0.73, 0.11)]
    assert run.probe(points) == pytest.approx(fd.PointEvaluator(run.grid.mesh, points).evaluate(u))
