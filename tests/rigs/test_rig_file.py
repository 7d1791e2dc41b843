import math

import pytest

import rigs
from offline import InputError

CRANE = """
states = ["angle", "rate"]
inputs = ["u"]
angles = ["angle"]
[model]
angle = "rate"
rate = "-sin(angle) + u"
[limits]
u = 1
angle = "40 deg"
[hardware]
rate_hz = 100
encoder_counts = { angle = 1000 }
"""


def load(tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    return rigs.load_rig(tmp_path / "mine.toml")


def test_every_shipped_rig_has_a_plant_that_is_still_where_it_hangs():
    assert {"pendulum", "pendulum-paper", "bench", "reaction-wheel", "cart-pole"} <= set(rigs.shipped_rigs())
    for rig in map(rigs.load_rig, rigs.shipped_rigs()):
        assert not rig.plant.from_model
        assert rig.rest()[rig.problem.states.index(rig.problem.angles[0])] == math.pi
        assert rig.plant.rates(rig.rest()) == pytest.approx(0, abs=1e-12)


def test_a_file_wins_over_a_shipped_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench").write_text(CRANE)
    (tmp_path / "pendulum").mkdir()
    assert rigs.find_rig("bench").resolve() == tmp_path / "bench"
    assert rigs.find_rig("pendulum").name == "pendulum.toml"


@pytest.mark.parametrize(
    ("name", "message"), [("pendlum", "Did you mean 'pendulum'"), (".", "is a folder"), ("x" * 5000, "cart-pole")]
)
def test_an_unknown_rig_names_the_shipped_ones(name, message):
    with pytest.raises(InputError, match=message):
        rigs.find_rig(name)


def test_without_a_plant_the_model_stands_in_and_a_stable_angle_rests_at_zero(tmp_path):
    rig = load(tmp_path, CRANE)
    assert rig.plant.from_model
    assert rig.rest() == (0, 0)
    assert rig.plant.rates([0.5, 2.0], [7.0]) == pytest.approx([2, 1 - math.sin(0.5)])  # the actuator clips


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[plant]\nangle = "rate"', r"\[plant\] rate: is missing"),
        ('[plant]\nangle = "rate"\nrate = "sin(angel)"', r"\[plant\] rate: unknown name 'angel'"),
        ('[plant]\nangle = "rate"\nrate = "__import__(1)"', "unknown function"),
        ('[plant]\nangle = "rate"\nrate = "1/angle"', "undefined at the origin"),
        ("[emulation]\nrelase = {}", "Did you mean 'release'"),
        ("[emulation]\nrelease = 3", "must be a table"),
        ("[emulation]\nrelease = { angle = 3 }", 'write "3 deg"'),
        ("[emulation]\nrelease = { rate = 1 }", "is the rate of angle"),
        ("[emulation]\nnoise = { angle = -1 }", "at least 0"),
        ("[emulation]\nnoise = { rate = 1 }", "comes from the encoder"),
    ],
)
def test_mistakes_name_the_file_and_the_place(tmp_path, text, message):
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        load(tmp_path, CRANE + text)
