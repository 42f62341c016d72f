import firedrake as fd
import pytest
from helpers import imbalance, jittered_square, long, means, square

from samoa_fd import SierpinskiGrid, SimulationError
from samoa_fd.plugins.shallow_water import ShallowWater


def flood(**options):
    """Everything at once: a bore, dry land, friction, and each kind of boundary."""
    return ShallowWater(
        SierpinskiGrid(jittered_square(3)),
        bed="-0.3 + 0.5*x*x + 0.4*exp(-40*((x - 0.5)**2 + (y - 0.4)**2))",
        surface="where(x + 0.2*y < 0.3, 0.2, 0)",
        velocity_y="0.1*x",
        manning="0.02 + 0.02*y",
        boundaries={1: "0.2 + 0.05*sin(20*t + y)", 3: "open"},
        min_level=1,
        max_level=6,
        **options,
    )


RUSANOV = {"flux": "rusanov", "absorbing": True}
EXTRAS = {"flux": "hllc", "coriolis": True, "latitude": 50, "discharge": {4: "0.1*t"}, "rain": 0.01}


@pytest.mark.parametrize(
    ("degree", "options"),
    [
        (0, EXTRAS),
        *long((0, RUSANOV), (1, {}), (1, RUSANOV), (1, EXTRAS), (2, {}), (3, EXTRAS)),
    ],
)
def test_the_engines_agree_to_rounding(degree, options, figure):
    kernel, forms = (flood(engine=engine, degree=degree, **options) for engine in ("kernel", "ufl"))
    initial = forms.mass()
    for water in (kernel, forms):
        water.advance(0.25)
    assert forms.steps == kernel.steps > 30
    assert forms.grid.checksum() == kernel.grid.checksum()
    figure(
        steps=forms.steps,
        **{n: abs(forms.snapshot()[n] - v).max() for n, v in kernel.snapshot().items()},
    )
    for name in ("surface", "depth"):
        assert forms.snapshot()[name] == pytest.approx(kernel.snapshot()[name], abs=1e-11)
    assert means(forms, "velocity") == pytest.approx(means(kernel, "velocity"), abs=1e-9)
    assert forms.inflow == pytest.approx(kernel.inflow, rel=1e-11)
    assert imbalance(forms, initial) < 1e-12


def test_a_users_source_adds_rain_to_the_balance():
    def rain(depth, velocity, x, t):
        return [0.01 * t, 0, 0]

    water = ShallowWater(square(2), bed=-1, engine="ufl", source=rain, max_level=3)
    water.advance(0.5)
    assert water.inflow == pytest.approx(4 * 0.01 * 0.5**2 / 2, rel=1e-12)
    assert imbalance(water, 4) < 1e-12


def test_a_run_that_blows_up_says_where_and_when_and_keeps_its_state():
    def trouble(depth, velocity, x, t):
        return [0, fd.conditional(x[0] > 0.75, fd.sqrt(0.1 - t), 0), 0]

    water = ShallowWater(square(), bed=-1, engine="ufl", source=trouble, max_level=4, degree=0)
    with pytest.raises(SimulationError, match=r"t = 0\.1\d* s, near x = 0\.[6-9]"):
        water.advance(1)
    assert water.mass() == pytest.approx(1)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_functions_hold_the_state(degree):
    water = flood(degree=degree)
    water.advance(0.1)
    assert fd.assemble(water.depth() * fd.dx) == pytest.approx(water.mass(), rel=1e-13)
    point = (0.21, 0.63)
    at = fd.PointEvaluator(water.grid.mesh, [point])
    surface, depth, bed = (at.evaluate(f())[0] for f in (water.surface, water.depth, water.bed))
    assert surface == pytest.approx(water.probe([point])[0], abs=1e-13)
    assert surface == pytest.approx(depth + bed, abs=1e-13)
    assert water.velocity().ufl_shape == (2,)
