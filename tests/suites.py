"""Which tests each command runs.

`make test` must end within minutes even when no kernel is cached, and compiling is most of its
time. It leaves out the tests that are listed here, which `make test-slow` and so CI run. The other
tests that are marked `long` run only in `make test-long`, with all the rest.
"""

from fnmatch import fnmatchcase

VALIDATION = "validation cases"
VARIANTS = "further variants of the shallow water sweeps, each of which is compiled anew"
# By reason and file: patterns for the tests' names, with their parameters but without `test_`.
SLOW = {
    VALIDATION: {
        "demos": "monai* chile* solitary* island the_harbour* adr?collapse* porous_media*",
        "porous_media": "layer_85*",
        "restart": "ended_on_2_ranks*1?",
    },
    "further forms and elements, whose kernels take long to compile": {
        "adr_adaptive": "the_temporal* a_steady_run* tolerances_out_of* a_closed_box* ranks_agree*",
        "adr_orders": "*",
        "carry": "conditions_on_parts* a_restricted* a_block*",
        "carry_irksome": "*",
        "checkpoints": "*-steady_adr?",
        "corners": "*",
        "elements": "*MOR2*",
        "fourth_order": "*",
        "indicators": "elasticity* nonlinear* a_coefficient_that* the_robust*",
        "manual": "scripts*docs/*",
        "migration": "*stiffness* *vector* *RT1* *CG2* a_weight* the_weighted* several_fields* "
        "mass_is_the_supermesh* boundary_conditions*",
        "periodic": "a_solve_on_a_torus*",
        "porous_media": "the_pressure_indicator*",
        "ranks_grid": "the_mesh_has_our_partition* firedrakes_own_tools*",
        "ranks_water": "the_form_engine*",
        "saving": "every_element*",
        "time_derivatives": "*",
        "two_grids": "a_form_on_two* a_carried_solver* linear_problems*",
        "water_engines": "the_engines_agree* a_users_source* a_run_that_blows_up*",
    },
    VARIANTS: {
        "checkpoints": "*-shallow_water? *-tsunami?",
        "water_adaptation": "a_depth_that_is_negative*",
        "water_exact": "only_hllc*",
        "water_sphere": "*",
    },
    "large inputs, many steps or processes of their own": {
        "command_line": "a_terminal_gets_a_bar*",
        "demos": "in_env_is_silent*",
        "faults": "hundreds*",
        "grid_firedrake": "*north_sea* *headland*",
        "pictures": "an_animation*",
        "plugins": "the_check_names_each_fault",
        "porous_media": "the_five_spots*",
        "ranks_grid": "3000_adaptations*",
        "restart": "*killed_at_random* an_error_that_one_rank* sigterm*",
        "thin_flow": "macdonalds* a_shower_gathers* the_error_of_rain* *local_steps* a_shower_has*",
        "water_boundaries": "a_basin_fills*",
        "water_exact": "smooth_waves*",
        "water_reports": "sections_across* the_file_for_paraview* the_files_outlast* the_run_up* "
        "sections_need_no*",
        "water_volumes": "random_storms* volumes_add_up* a_pump*",
        "water_sources": "a_river_onto* ranks_and_a_restart* a_dtopo* a_hydrograph* a_floor*",
        "wave": "a_ring_is_as_accurate*",
    },
}
_QUICK_ON_THREE_RANKS = ("ranks_grid", "ranks_water", "controller", "shared_parts")


def suite_of(item):
    """The name of a test's suite, and why it is not the quick one."""
    file, name = (each.removeprefix("test_") for each in (item.path.stem, item.name))
    is_long = item.get_closest_marker("long")
    for reason, by_file in SLOW.items():
        is_listed = any(fnmatchcase(name, each) for each in by_file.get(file, "").split())
        if is_listed and (not is_long or reason == VALIDATION):
            return "slow", reason
    if is_long:
        return "long", "long convergence studies, demos and further cases"
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    is_variant = parameters.get("degree", 0) > 1 or parameters.get("flux") == "hllc"
    if item.path.parent.name == "shallow_water" and is_variant:
        return "slow", VARIANTS
    if "nprocs=3" in name and file not in _QUICK_ON_THREE_RANKS:
        return "slow", "tests on three ranks of what is tested on fewer too"
    return "quick", None
