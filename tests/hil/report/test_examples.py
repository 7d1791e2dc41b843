import runpy
from pathlib import Path

import numpy as np
from PIL import Image

EXAMPLES = Path(__file__).parents[3] / "examples"


def share_in_colour(path, rgb):
    return (np.array(Image.open(path).convert("RGB")) == rgb).all(axis=2).mean()


def test_the_papers_three_figures_show_their_explorations(tmp_path):
    runpy.run_path(EXAMPLES / "paper_figures.py")["main"](tmp_path / "figures")
    pictures = sorted((tmp_path / "figures").iterdir())
    assert [path.name for path in pictures] == [
        "1-prior-region.png",
        "2-posterior-region.png",
        "3-second-exploration.png",
    ]
    assert all(share_in_colour(path, (0xD5, 0x5E, 0x00)) > 1.5e-4 for path in pictures)  # more than the legend's line


def test_the_readmes_picture_is_small_and_shows_the_true_set(tmp_path, learned):
    runpy.run_path(EXAMPLES / "readme_picture.py")["main"](learned("pendulum").folder, tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size < 100_000
    assert share_in_colour(tmp_path / "picture.png", (0xDF, 0xE2, 0xE6)) > 0.003
