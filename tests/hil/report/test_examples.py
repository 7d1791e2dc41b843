import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

EXAMPLES = Path(__file__).parents[3] / "examples"


def share_in_colour(path, rgb):
    return (np.array(Image.open(path).convert("RGB")) == rgb).all(axis=2).mean()


@pytest.mark.slow
def test_the_readmes_picture_is_small_and_shows_the_true_set(tmp_path, learned):
    runpy.run_path(EXAMPLES / "readme_picture.py")["main"](learned("pendulum").folder, tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size < 100_000
    assert share_in_colour(tmp_path / "picture.png", (0xDF, 0xE2, 0xE6)) > 0.003
