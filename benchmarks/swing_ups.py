"""Takes emulated rigs from hanging to balancing with no hand, and holds each run against the true plant.

python -m benchmarks.swing_ups [COUNT [RIG]...] [--rounds N] [--board BOARD]
"""

import argparse
import re
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hil
import rigs
from benchmarks.seeds import span
from offline import region

RIGS = ("swing-up", "furuta", "belt-cart")


@dataclass(frozen=True)
class Trial:
    tries: int
    swing_s: float  # until the hand-over
    rig_s: float  # of the whole run
    travel_share: float  # the most of any limit that the cart or arm used, at any time
    error_share: float  # the observer's largest true error in the first second of round 0, over its proven bound
    reach_deg: float  # certified in the end, from rest
    was_held: bool


def asking_to_swing(name, folder):
    text = rigs.find_rig(name).read_text(encoding="utf-8")
    if not re.search(r"^swing_up", text, re.MULTILINE):
        text = text if "[exploration]" in text else f"{text}\n[exploration]\n"
        text = text.replace("[exploration]", "[exploration]\nswing_up = true")
    (path := Path(folder) / "rig.toml").write_text(text, encoding="utf-8")
    return path


def travel_share(problem, truth):
    shares = [0.0]
    for name, values in zip(problem.states, truth.states.T, strict=True):
        if name in problem.limits and name not in problem.angles:
            low, high = problem.limits[name]
            shares.append(max(values.min() / low, values.max() / high))
    return max(shares)


def error_share(certificate, log, truth):
    sampling = certificate.sampling
    rows = np.round(log.time[: round(sampling.rate_hz)] * sampling.rate_hz).astype(int) - 1
    shares = [0.0]
    for i in (encoder.velocity for encoder in sampling.encoders if encoder.velocity is not None):
        errors = log.states[certificate.states[i]][: len(rows)] - truth.states[rows, i]
        shares.append(np.abs(errors).max() / sampling.estimation_error[i])
    return max(shares)


def trial(path, seed, rounds, board):
    with rigs.EmulatedRig(path, seed=seed, board=board) as rig:
        run = hil.learn(rig, rounds=rounds, seed=seed, out=path.parent / "run", force=True, report=False)
        truth = rig.truth()
    last, first = run.certificate, run.rounds[0]
    return Trial(
        run.swing_up.tries,
        run.swing_up.seconds,
        truth.time[-1],
        travel_share(run.problem, truth),
        error_share(first.certificate, first.log, truth),
        np.degrees(np.abs(region.reach_from_rest(last)[last.states.index(last.angles[0])]).min()),
        truth.held.any(),
    )


def main(count, names, rounds, board):
    print("| Rig | Seeds | First try | Swing | Whole run | Travel used | Observer's error | From rest |")
    print("|---" * 8 + "|")
    failures = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            trials = [trial(asking_to_swing(name, folder), seed, rounds, board) for seed in range(count)]
        cells = [
            str(sum(each.tries == 1 for each in trials)),
            span([each.swing_s for each in trials]) + " s",
            span([each.rig_s for each in trials]) + " s",
            f"{max(each.travel_share for each in trials):.0%}",
            f"{max(each.error_share for each in trials):.0%}",
            span([each.reach_deg for each in trials]) + "°",
        ]
        print(f"| `{name}` | {count} | {' | '.join(cells)} |", flush=True)
        for seed, each in enumerate(trials):
            if each.was_held or each.travel_share > 1 or each.error_share > 1:
                failures.append(f"{name}, seed {seed}")
    return f"Was touched, or passed a limit or a bound: {'; '.join(failures)}" if failures else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=10)
    parser.add_argument("names", nargs="*", default=RIGS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--board")
    sys.exit(main(**vars(parser.parse_args())))
