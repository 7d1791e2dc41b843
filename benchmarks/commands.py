"""Whole commands, from the start of the process to its end, once compiled."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import duration

# The command, and the seconds that it should take at most.
COMMANDS = (
    ("--help", 0.3),
    ("learn pendulum --out run --force", 10),
    ("verify run/certificate.json", 1),
)


def run(command, folder):
    began = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", "hil", *command.split()], cwd=folder, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"upright {command} failed"
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def report():
    print("| Command | Takes | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for command, target in COMMANDS:
            _, *runs = (run(command, folder) for _ in range(6))
            seconds, peak_mb = statistics.median(each[0] for each in runs), max(each[1] for each in runs)
            verdict = "" if seconds <= target else ", MISSED"
            print(
                f"| `upright {command}` | {duration(seconds)}, {peak_mb:.0f} MB | {target:g} s{verdict} |", flush=True
            )
