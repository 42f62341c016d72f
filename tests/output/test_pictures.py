"""Maps, and the animation of a run."""

import numpy as np
import pytest
from helpers import on_first_rank
from matplotlib import colormaps
from PIL import Image, ImageSequence

from samoa_fd import InputError, SierpinskiGrid
from samoa_fd.output._pictures import Picture, draw_map, render_frame
from samoa_fd.toolkit import forest_of

WAVE = (
    "-samoa_box 0,40,0,10 -sw_bed 'x/15 - 2' -sw_surface 'where(x < 9, 1, 0)' -samoa_max_level 3 "
    "-samoa_degree 0 -samoa_output_interval 0 -samoa_animation_interval 1"
)


def frames(folder):
    with Image.open(folder / "animation.gif") as gif:
        return [frame.convert("RGB").tobytes() for frame in ImageSequence.Iterator(gif)]


def share_in(pixels, colours, place):
    """Of the pixels, those that have the colour at that place of a colour map."""
    colour = 255 * np.array(colormaps[colours](place)[:3])
    return (np.abs(pixels[..., :3] - colour).max(axis=-1) < 6).mean()


@pytest.mark.parallel([1, 2])
def test_an_animation_continues_across_restarts_and_is_replaced_only_on_request(cli, shared_path):
    def run(options):
        done = cli(options)
        assert done.status == 0, done.err

    out, other = shared_path / "out", shared_path / "other"
    run(f"{WAVE} -samoa_output_dir out -samoa_end_time 1")
    run("-samoa_restart out -samoa_end_time 2.5")
    restarted = frames(out)
    assert len(set(restarted)) == len(restarted) == 3
    # As if the run had been killed after its last frame, and before its last checkpoint.
    on_first_rank(lambda: max(out.glob("checkpoint_*.h5")).unlink())
    run("-samoa_restart out -samoa_end_time 1.5 -samoa_output_dir other")
    assert frames(other) == restarted[:2] and frames(out) == restarted
    run("-samoa_restart out -samoa_end_time 2")
    assert frames(out) == restarted
    run(f"{WAVE} -samoa_output_dir out -samoa_end_time 2 -samoa_overwrite")
    assert frames(out) == restarted
    assert cli(f"{WAVE} -samoa_output_dir other -samoa_end_time 1").status == 2


def test_limits_fix_the_colour_of_a_value():
    forest = forest_of(SierpinskiGrid.rectangle(1, 1, 10, 10))
    picture = Picture("u", np.array([0.5, 9]), limits=(-1, 1), colours="RdBu_r", in_degrees=True)
    pixels = render_frame("title", forest, picture, None)
    assert min(share_in(pixels, "RdBu_r", place) for place in (0.75, 1.0)) > 0.1
    with pytest.raises(InputError, match="no colour map 'nice'"):
        render_frame("title", forest, Picture("u", picture.values, colours="nice"), None)


def test_a_map_has_east_on_the_right_and_is_not_washed_out_by_a_spike(tmp_path):
    x, y = np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, 1, 40), indexing="ij")
    values = np.where(y < 0.7, x, np.nan)
    values[5, 5] = 1e6
    draw_map(tmp_path / "m.png", "title", "m", values, (0, 3, 0, 2), y - 0.8, True, "viridis")
    with Image.open(tmp_path / "m.png") as image:
        pixels = np.array(image)
    height, width = pixels.shape[:2]
    south = pixels[height // 2 :]
    west, east = south[:, : width // 3], south[:, width // 2 : width * 3 // 4]
    assert share_in(west, "viridis", 0.2) > 0.01 < share_in(east, "viridis", 0.7)
    draw_map(tmp_path / "m.png", "dry", "m", x * np.nan, (0, 3, 0, 2), x + 1, False, None)
