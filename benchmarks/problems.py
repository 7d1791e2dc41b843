"""Certifies each problem file of a folder with the default settings, and simulates its model against the certificate.

python -m benchmarks.problems FOLDER [EARLIER_TREE]

EARLIER_TREE is a checkout of another version of Upright, which then gets the same problems in the same run.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import hil
import offline
from benchmarks.harness import duration

# In a fresh process, with whichever tree is its working folder. The first call compiles, if need be.
_SYNTHESIS = """
import json, sys, time, offline, offline.region
offline.synthesize(offline.make_problem(model={"x": "-x + x^3"}))
began = time.perf_counter()
certificate = offline.synthesize(offline.load_problem(sys.argv[1]))
print(json.dumps([time.perf_counter() - began, offline.region.volume(certificate), certificate.to_json()]))
"""


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def synthesis(path, tree):
    """The cell's text, and the certificate's JSON or None."""
    began, environment = processor_seconds(), {**os.environ, "PYTHONPATH": str(tree)}
    command = [sys.executable, "-c", _SYNTHESIS, str(path.resolve())]
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
    if done.returncode:
        return f"none: {done.stderr.strip().splitlines()[-1].split(':')[0]}", None
    seconds, volume, stored = json.loads(done.stdout)
    return f"{volume:.3g} in {duration(seconds)} ({duration(processor_seconds() - began)} of processor)", stored


def validation(stored, path):
    """The problem's model is the true plant."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "certificate.json").write_text(json.dumps(stored))
        certificate = offline.load_certificate(Path(folder, "certificate.json"))
    return certificate.lyapunov.degree, hil.validate(certificate, path).ok


def main(folder, earlier=None):
    print("| Problem | Volume | Degree of V | Validated | Earlier tree |\n|---|---|---|---|---|")
    refuted = []
    for path in sorted(Path(folder).glob("*.toml")):
        text, stored = synthesis(path, Path(__file__).resolve().parents[1])
        degree, is_valid = validation(stored, path) if stored else ("", "")
        before = synthesis(path, Path(earlier).resolve())[0] if earlier else ""
        print(f"| `{path.stem}` | {text} | {degree} | {is_valid} | {before} |", flush=True)
        if stored and not is_valid:
            refuted.append(path.name)
    return f"Refuted: {', '.join(refuted)}" if refuted else 0


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
