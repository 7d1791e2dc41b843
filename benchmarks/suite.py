"""The time that `make test` takes. It is measured here, since a test that timed itself would fail on a busy machine."""

import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import duration

_TARGET_S = 300


def report():
    command, began = ["make", "--silent", "test", f"VENV={sys.prefix}"], time.perf_counter()
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    seconds = time.perf_counter() - began
    assert not done.returncode, done.stdout[-4000:] + done.stderr[-4000:]
    print("| Work | Takes | Target |\n|---|---|---|")
    work = f"`make test` on {os.cpu_count()} cores: {done.stdout.splitlines()[-1].split(' in ')[0].strip('= ')}"
    print(f"| {work} | {duration(seconds)} | {_TARGET_S} s{'' if seconds < _TARGET_S else ', MISSED'} |")
