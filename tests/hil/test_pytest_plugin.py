import shutil
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"

OTHER_PROJECT = """
import os, sys, pytest

ports = []

def test_nothing_heavy_was_loaded():
    assert "hil.pytest_plugin" in sys.modules
    assert not {"numpy", "numba", "serial", "rigs"} & set(sys.modules)

@pytest.mark.xfail(strict=True)
def test_that_fails(emulated_rig):
    ports.append(emulated_rig("pendulum"))
    assert False

def test_its_rig_was_ended():
    with pytest.raises(Exception, match="has stopped"):
        ports[0].advance(1)
    assert not os.path.exists(ports[0].port)
"""


def test_the_fixture_and_the_example_in_another_project(tmp_path):
    (tmp_path / "test_a.py").write_text(OTHER_PROJECT)
    for name in ("test_own_controller.py", "own-controller.toml"):
        shutil.copy(EXAMPLES / name, tmp_path)
    # Collecting the example imports numpy, so it gets a run of its own.
    for file, outcome in (("test_a.py", "2 passed, 1 xfailed"), ("test_own_controller.py", "1 passed")):
        run = subprocess.run([sys.executable, "-m", "pytest", "-q", file], cwd=tmp_path, capture_output=True, text=True)
        assert outcome in run.stdout, run.stdout + run.stderr
