"""Whole commands beside the last release, in the same run: `python -m benchmarks.release [WORK]...`

A work is a shipped rig to learn, the path of a rig file, or one of the refusals `vague` and `weak`.

The release is taken from this repository's history, and runs on the same interpreter and libraries. Each side has a
cache of its own for what it compiles, which a first, untimed run fills. Both read the release's copy of a shipped rig.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.harness import duration

RELEASE = "e56cb96"
ROOT = Path(__file__).parents[1]
_TARGETS = {"pendulum": 2, "furuta": 3, "belt-cart": 3}  # times as fast
_TARGET_FOR_A_FILE, _TARGET_FOR_A_REFUSAL, _MOST_MB = 3, 4, 1000
_VERIFY_S, _VERIFY_MB = 10, 500
_UPRIGHT = sys.executable, "-m", "hil"
_VOLUME = "import offline; print(offline.volume(offline.load_certificate('run/certificate.json')))"


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mb: float
    volume: float | None  # None after a refusal


def timed(words, **place):
    """The exit status, and the cost without a volume."""
    began = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **place)
    _, status, usage = os.wait4(process.pid, 0)
    seconds, cpu_seconds = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    return os.waitstatus_to_exitcode(status), Cost(seconds, cpu_seconds, usage.ru_maxrss / 1024, None)


def place_of(tree, folder):
    """With bytecode, as an installed package has."""
    folder.mkdir(exist_ok=True)
    own = {"PYTHONPATH": str(tree), "UPRIGHT_CACHE": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": ""}
    return {"cwd": folder, "env": os.environ | own}


def cost(place, *command):
    status, spent = timed([*_UPRIGHT, *command, "--out", "run", "--force"], **place)
    assert status in (0, 1), f"upright {' '.join(command)} failed in {place['cwd']}"
    if status:
        return spent
    return replace(spent, volume=float(subprocess.check_output([sys.executable, "-c", _VOLUME], **place)))


def works(release, folder, names):
    """Each one's name, command, target, and whether it is to give a certificate."""
    shipped = {path.stem: path for path in (release / "rigs").rglob("*.toml")}
    text = shipped["furuta"].read_text()
    assert "\nvolts = 10" in text
    (weak := folder / "weak.toml").write_text(text.replace("\nvolts = 10", "\nvolts = 0.02"))
    refusals = {"vague": ("from its prior", shipped["furuta"]), "weak": ("at 0.02 V", weak)}
    for name in names or (*_TARGETS, *refusals):
        if name in refusals:
            how, path = refusals[name]
            yield f"`synth furuta` {how}, which is refused", ("synth", str(path)), _TARGET_FOR_A_REFUSAL, False
        else:
            path = shipped.get(name) or Path(name).resolve()
            yield f"`learn {path.stem}`", ("learn", str(path)), _TARGETS.get(name, _TARGET_FOR_A_FILE), True


def cell(cost):
    region = "" if cost.volume is None else f", volume {cost.volume:.4g}"
    return f"{duration(cost.seconds)} ({duration(cost.cpu_seconds)} of CPU), {cost.peak_mb:.0f} MB{region}"


def report(names=()):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"No comparison with the release: this is no git clone that holds commit {RELEASE}.")
        return
    print(f"| Work | Now | {RELEASE} | Ratio | Target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release := folder / "release")
        sides = place_of(ROOT, folder / "now"), place_of(release, folder / "then")
        for side in sides:
            cost(side, "learn", "pendulum", "--rounds", "1")
        for work, command, target, certifies in works(release, folder, names):
            now, then = (cost(side, *command) for side in sides)
            assert (now.volume is not None) == certifies, f"{work} was {'refused' if certifies else 'certified'}"
            ratio = then.seconds / now.seconds
            is_met = ratio >= target and now.peak_mb < _MOST_MB and (now.volume or 0) >= (then.volume or 0)
            verdict = "" if is_met else ", MISSED"
            print(f"| {work} | {cell(now)} | {cell(then)} | {ratio:.1f} | {target}{verdict} |", flush=True)
            if certifies:
                status, check = timed([*_UPRIGHT, "verify", "run/certificate.json"], **sides[0])
                assert not status, f"the certificate of {work} was rejected"
                verdict = "" if check.seconds < _VERIFY_S and check.peak_mb < _VERIFY_MB else ", MISSED"
                print(f"| `verify` of that | {cell(check)} | | | {_VERIFY_S} s{verdict} |", flush=True)


if __name__ == "__main__":
    report(sys.argv[1:])
