"""Water floods against exact solutions, OPM Flow and their own invariants."""

import runpy

import firedrake as fd
import numpy as np
import pytest
from helpers import CHECKOUT, centres, gathered, imbalance, jittered_square, long, mesh_from, square
from matplotlib.image import imread

import samoa_fd as sfd
from samoa_fd.plugins.porous_media import Fluids, PorousMedia, Rock, Well
from samoa_fd.plugins.porous_media._adaptation import pressure_indicator
from samoa_fd.plugins.porous_media._upscaling import RockTree
from samoa_fd.toolkit import forest_of, function_on, numbering_of

SAND = Rock(permeability=1e-12, porosity=0.25)
RELPERMS = {
    "linear": lambda s: (s, 1 - s),
    "quadratic": lambda s: (s**2, (1 - s) ** 2),
    "brooks_corey": lambda s: (s**4, (1 - s) ** 2 * (1 - s**2)),
}


@pytest.fixture
def flood(cli):
    return lambda text: cli(text, "porous_media")


def uniform(level):
    return {"min_level": level, "max_level": level}


def heterogeneous_rock(seed=0, shape=(16, 16)):
    """Permeability over seven orders of magnitude, and some porosities of 0 and 1e-7."""
    rng = np.random.default_rng(seed)
    porosity = rng.uniform(0.05, 0.3, shape)
    porosity[rng.random(shape) < 0.1], porosity[rng.random(shape) < 0.1] = 0, 1e-7
    along_x = 10 ** np.clip(rng.normal(-13, 1.3, shape), -17, -10)
    return Rock(permeability=(along_x, along_x[::-1].copy()), porosity=porosity)


def welge(relperm, ratio):
    """Welge's construction: the saturations behind the front, and df/ds at each."""
    s = np.linspace(1, 1e-6, 100_001)
    water, oil = relperm(s)
    fraction = water / (water + oil / ratio)
    behind = slice(np.argmax(fraction / s * (1 + 1e-12 * s)) + 1)
    return s[behind], np.gradient(fraction, s)[behind]


@pytest.mark.parametrize("degree", [0, *long(1)])
@pytest.mark.parametrize("relperm", ["quadratic", *long("linear", "brooks_corey")])
def test_buckley_leverett(relperm, degree, figure):
    ratio = 0.5 if relperm == "linear" else 3  # so that there is a front
    fluids = Fluids(viscosity=(1e-3, ratio * 1e-3), relperm=relperm, residual_saturation=(0.1, 0.3))
    s, speed = welge(RELPERMS[relperm], ratio)
    front = 0.7
    speed[-1] = (lambda w, o: w / (w + o / ratio))(*RELPERMS[relperm](s[-1])) / s[-1]
    end, x, errors = front * 0.25 * 0.6 / speed[-1], (np.arange(4000) + 0.5) / 4000, []
    exact = np.interp(x, front * speed / speed[-1], s, right=0)
    for level in (2, 6):
        strip = sfd.SierpinskiGrid.rectangle(64, 1, 1, 1 / 64)
        model = PorousMedia(
            strip,
            SAND,
            fluids,
            inflow={1: 1},
            pressure={2: 0},
            degree=degree,
            max_level=level,
            min_level=0,
        )
        model.advance(end)
        found = (model.probe(np.column_stack([x, 0.0057 + 0 * x])) - 0.1) / 0.6
        errors.append(abs(found - exact).mean())
    assert forest_of(model.grid).level[abs(centres(model.grid)[0] - front) < 0.002].min() == 6
    place, order = x[found > s[-1] / 2].max() / front, np.log2(errors[0] / errors[1]) / 2
    figure(errors=np.array(errors), order=np.array([order]), front=f"{100 * (place - 1):+.2f} %")
    assert order > 0.6 and errors[1] < 0.005
    assert place == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("degree", [pytest.param(0, marks=pytest.mark.long), 1])
def test_the_five_spots_breakthrough_stays_when_the_roots_turn(degree, figure):
    """The wells lie along the roots' diagonals, and then along their sides."""
    volumes, wide = [], np.sqrt(2)
    for blocks, side, places in (
        (8, 1, [(0, 0, 1), (1, 1, -1)]),
        (11, wide, [(0, 0, 1), (1, 1, 1), (0, 1, -1), (1, 0, -1)]),
    ):
        grid = sfd.SierpinskiGrid.rectangle(blocks, blocks, side, side)
        wells = [Well(f"{x}{y}", x * side, y * side, "rate", sign / 4) for x, y, sign in places]
        model = PorousMedia(grid, SAND, wells=wells, degree=degree, max_level=6, end_time=1)
        while model.production["water_cut"][-1] < 0.05:
            model.step()
        cut, time = (model.production[name][-2:] for name in ("water_cut", "time"))
        volumes.append(np.interp(0.05, cut, time))
    figure(pore_volumes=np.array(volumes))
    assert np.ptp(volumes) < 0.03 * min(volumes)


@pytest.mark.parametrize(
    "place", [(0, 0), (0.03, 0.03), (0.021, 0.047)], ids=["corner", "side", "inside"]
)
@pytest.mark.parametrize("anisotropy", [1, 9])
def test_a_wells_rate_does_not_drift_from_the_radial_solution(place, anisotropy, figure):
    (x, y), stretch = place, anisotropy**0.25
    radius = 1e-5 * (stretch + 1 / stretch) / 2
    around = f"(-log(hypot((x - {x})/{stretch}, (y - {y})*{stretch})/{radius}))"
    rock, rates = Rock(permeability=(stretch**2, stretch**-2), porosity=0.2), []
    for level in (8, 9, 12, 15) if anisotropy == 1 else (8, 10, 14):
        model = PorousMedia(
            square(2, centred=True),
            rock,
            Fluids(viscosity=(1, 1), relperm="linear"),
            pressure=dict.fromkeys((1, 2, 3, 4), around),
            wells=[Well("well", x, y, "pressure", 0, radius=1e-5)],
            min_level=8,
            max_level=level,
        )
        rates.append(model.production["well_rate"][0] / (2 * np.pi))
    figure(percent=100 * (np.array(rates) - 1))
    assert rates == pytest.approx(np.ones(len(rates)), abs=0.007 * anisotropy**0.5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("degree", "gravity"), [(0, 0), *long((1, 0), (1, 9.81))])
def test_heterogeneous_rock_keeps_its_water_and_bounds_on_any_ranks(degree, gravity, figure):
    def run(comm):
        model = PorousMedia(
            square(100, comm=comm),
            heterogeneous_rock(),
            Fluids(viscosity=(1e-3, 5e-3), residual_saturation=(0.15, 0.25)),
            wells=[Well("in", 20, 10, "rate", 1e-4), Well("out", 81, 93, "rate", -1e-4)],
            degree=degree,
            gravity=gravity,
            end_time=6e6,
            min_level=3,
            max_level=10,
        )
        mass, pores, grids = model.mass(), model.summary()["pore_volume"], set()
        while model.time < 6e6:
            model.step(6e6)
            grids.add(model.grid.num_cells)
        summary = model.summary()
        assert imbalance(model, mass) < 1e-12 and len(grids) > 5
        assert summary["pore_volume"] == pytest.approx(pores, rel=1e-14)
        assert 0.15 - 1e-14 < summary["min_saturation"] < summary["max_saturation"] < 0.75 + 1e-14
        assert model.steps < 400 and model.pressure_solves < model.steps
        return np.array([summary["oil_produced"], summary["water_cut"]])

    results = run(fd.COMM_WORLD)
    assert results[1] > 0.1
    if fd.COMM_WORLD.size > 1:
        assert results == pytest.approx(run(fd.COMM_SELF), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_layered_fluids_rest_and_upside_down_ones_turn_over():
    def at_rest(initial):
        model = PorousMedia(
            square(10),
            SAND,
            Fluids(relperm="linear"),
            initial_saturation=initial,
            gravity=10,
            **uniform(7),
        )
        mass = model.mass()
        model.advance(1e7)
        assert imbalance(model, mass) < 1e-10
        return model

    model = at_rest("y < 5")
    assert model.probe([(3, 4.9), (3, 5.1)]) == pytest.approx([1, 0], abs=1e-6)
    bottom, top = (fd.assemble(model.pressure * fd.ds(side)) / 10 for side in (3, 4))
    assert bottom - top == pytest.approx(10 * 5 * (1000 + 800))
    assert at_rest("y > 5 + x/10 - 0.5").probe([(3, 3), (3, 7)]) == pytest.approx([1, 0], abs=0.02)


@pytest.mark.parallel([1, 2])
def test_each_connected_part_needs_a_pressure_or_balanced_rates():
    points = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (3, 0), (2, 1)], float)
    grid = sfd.SierpinskiGrid(mesh_from(points, [(0, 1, 2), (3, 4, 5)]))
    wells = [Well("a", 0.1, 0.1, "rate", 1), Well("b", 0.8, 0.1, "rate", -1)]
    wells += [Well("c", 2.1, 0.1, "rate", 2), Well("d", 2.8, 0.1, "pressure", 5, radius=1e-3)]
    model = PorousMedia(grid, SAND, wells=wells, **uniform(6))
    assert model.production["d_rate"][0] == pytest.approx(-2)
    with pytest.raises(sfd.InputError, match="add up to 2 m³/s"):
        PorousMedia(grid, SAND, wells=wells[:3], **uniform(6))


def test_a_coarse_cell_neither_closes_a_channel_nor_opens_a_barrier():
    def coarse(background, stripe):
        values = np.full((16, 16), background)
        values[:, 5] = stripe
        rock = Rock(permeability=values, porosity=1, permeability_unit="m2")
        tree = RockTree(rock, forest := forest_of(square()), None)
        return tree.on(forest).permeability.mean(axis=0)

    assert coarse(1e-6, 1)[0] == pytest.approx(1 / 16, rel=1e-3)
    assert coarse(1, 1e-6)[1] < 2e-5


@pytest.mark.parallel([1, 2])
def test_the_pressure_indicator_matches_the_general_residual_indicator():
    rock = Rock(permeability="1 + 9*x*y", porosity=0.2, permeability_unit="m2")
    grid = sfd.SierpinskiGrid(jittered_square(4))
    model = PorousMedia(grid, rock, pressure={1: 1, 3: "1 - x"}, **uniform(2))
    mesh, cells, flow = model.grid.mesh, model._cells, model._flow
    p = fd.Function(fd.FunctionSpace(mesh, "CR", 1)).interpolate(model.pressure)
    k = function_on(model.grid, cells.rock.permeability[:, :1] * flow.mobility[:, None], "k")
    F = k * fd.dot(fd.grad(p), fd.grad(fd.TestFunction(p.function_space()))) * fd.dx
    eta = sfd.residual_indicator(
        F, p, fd.DirichletBC(p.function_space(), 0, (1, 3)), weights="robust"
    )
    expected = numbering_of(model.grid).read(eta)[:, 0] ** 2
    assert gathered(model.grid, pressure_indicator(cells, flow)) == pytest.approx(
        gathered(model.grid, expected), 1e-8
    )


@pytest.mark.parallel([1, 2])
def test_a_restart_and_multigrid_give_the_same_flood(flood):
    common = f"-options_file '{CHECKOUT}/demos/five_spot.opts' -samoa_max_level 9"
    common += " -samoa_output_interval 0"
    whole = flood(f"{common} -samoa_max_steps 50").summary
    first = flood(f"{common} -samoa_max_steps 27")
    rest = flood(f"-samoa_restart {first.folder} -samoa_end_time 8e7 -samoa_max_steps 50").summary
    iterated = flood(f"{common} -samoa_max_steps 50 -pc_type gamg").summary
    for other in (rest, iterated):
        assert other["grid_checksum"] == whole["grid_checksum"]
        assert other["mass"] == pytest.approx(whole["mass"], rel=1e-9)
    assert len((first.folder / "production.csv").read_text().splitlines()) == 52
    for poor in ("-ksp_max_it 2", "-ksp_type preonly"):
        assert flood(f"{common} -samoa_max_steps 1 -pc_type jacobi {poor}").status == 1
    refused = flood(f"-samoa_restart {first.folder} -pm_porosity 0.3")
    assert refused.status == 2
    assert fd.COMM_WORLD.rank or "and this run has degree" in refused.err


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["lu", "jacobi", *long("mg")])
def test_a_preconditioner_under_the_prefix_gets_defaults_that_suit_it(kind):
    data = {"pressure": {1: "y*y", 2: 2}, **uniform(6)}
    expected = PorousMedia(square(), SAND, **data).snapshot()["pressure"]
    options = fd.PETSc.Options("flood_")
    options["pc_type"] = kind
    try:
        model = PorousMedia(square(), SAND, options_prefix="flood_", **data)
    finally:
        del options["pc_type"]
    assert model._pressure._solver.snes.ksp.pc.getType() == kind
    assert model.snapshot()["pressure"] == pytest.approx(expected, abs=1e-9)


def test_a_rate_that_varies_and_the_users_own_curves():
    fluids = Fluids(relperm=lambda s: (0.3 * s**3, 1 - s))
    model = PorousMedia(
        square(), SAND, fluids, inflow={1: "t"}, pressure={2: 0}, end_time=0.3, max_level=6
    )
    model.advance(0.3)
    assert model.mass() == pytest.approx(0.3**2 / 2, rel=1e-3)
    with pytest.raises(sfd.InputError, match="must rise from 0"):
        PorousMedia(square(), SAND, Fluids(relperm=lambda s: (1 - s, s)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-pm_porosity 20", "-pm_porosity: it must be from 0 to 1, but is 20"),
        ("-pm_permeability 'x - 0.5'", "-pm_permeability: it must be 0 or more"),
        ("-pm_permeability k.txt", "give the field's shape"),
        ("-pm_permeability k.txt -pm_field_shape 2,2", "say with -pm_permeability_unit"),
        ("-pm_residual_saturation 0.6,0.5", "-pm_residual_saturation must add up"),
        ("-pm_residual_saturation 0.2,0 -pm_initial_saturation 0", "must be from 0.2 to 1"),
        ("-pm_inflow_1 1e-5", "balance them"),
        ("-pm_inflow_9 1", "-pm_inflow_9: no part of the boundary"),
        ("-pm_inflow_1 1 -pm_pressure_1 0", "share edges"),
        ("-pm_wells far.csv", "-pm_wells: the well 'far' at (5, 5) lies outside"),
        ("-pm_wells wide.csv", "the well 'wide' are as small as its radius"),
        ("-samoa_degree 2", "-samoa_degree must be"),
    ],
)
def test_bad_options_are_named(flood, shared_path, options, cause):
    for name, text in [
        ("k.txt", "1 2\n3 4"),
        ("far.csv", "far,5,5,rate,0"),
        ("wide.csv", "wide,0.3,0.4,bhp,0"),
    ]:
        if fd.COMM_WORLD.rank == 0:
            (shared_path / name).write_text(text)
    run = flood(
        f"-samoa_box 0,1,0,1 -samoa_end_time 1 -pm_permeability 1e-12 -pm_porosity 0.2 {options}"
    )
    assert run.status == 2
    assert fd.COMM_WORLD.rank or cause in run.err


def balance(summary):
    """The relative error in the water's volume."""
    mass = summary["mass"]
    return abs(mass["final"] - mass["initial"] - mass["inflow"]) / mass["final"]


@pytest.mark.long
def test_layer_85_agrees_with_opm_flow(flood, data, monkeypatch, figure):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    demo = runpy.run_path(str(CHECKOUT / "demos" / "spe10.py"))
    run = flood(f"-options_file '{CHECKOUT}/demos/spe10.opts'")
    ours, summary = demo["curves"](run.folder / "production.csv"), run.summary
    oil, breakthrough, injected = demo["compare"](ours, demo["opm_flow"]())
    figure(
        oil_breakthrough_injected=np.array([oil, breakthrough, injected]), balance=balance(summary)
    )
    assert abs(oil) < 0.03 and abs(breakthrough - 1) < 0.1 and 0.9 < injected < 1.3
    assert balance(summary) < 1e-10 and ours.shape[1] > 200
    assert 0.2 - 1e-14 < summary["min_saturation"] < summary["max_saturation"] < 0.8 + 1e-14
    demo["main"](run.folder)
    for name in ("solution", "pressure", "permeability", "production", "comparison"):
        assert imread(run.folder / f"{name}.png").std() > 0.05


@pytest.mark.long
def test_layer_1_runs_with_its_zero_porosities(flood, data, monkeypatch, figure):
    monkeypatch.setenv("SAMOA_FD_DATA", str(data))
    summary = flood(
        f"-options_file '{CHECKOUT}/demos/spe10.opts' "
        f"-pm_porosity {data}/spe10/layer01_porosity.txt "
        f"-pm_permeability {data}/spe10/layer01_permeability.csv"
    ).summary
    figure(steps=summary["steps"], balance=balance(summary))
    assert summary["finished"] and summary["steps"] < 1000 and balance(summary) < 1e-10
