"""Learns on emulated rigs with many seeds, and holds each run against the true plant.

python -m benchmarks.seeds [COUNT [RIG]...]
"""

import itertools
import sys
import tempfile
import time
from dataclasses import dataclass

import numpy as np

import hil
import rigs
from benchmarks import clipped_lqr
from offline import region

ROUNDS = {"bench": 4}  # the others take the default, 3


@dataclass(frozen=True)
class Trial:
    volumes: tuple[float, ...]  # by round
    yielded: tuple[bool, ...]  # by round: whether newer data withdrew or cut a certificate, whatever its size
    reach_deg: tuple[float, ...]  # of the first angle, from rest, by round
    inner_deg: float  # the largest angle in the last inner set
    peak_share: float  # the highest true V while exploring, over the level that its round promises
    is_valid: bool  # whether every round's certificate survives `validate`
    seconds: float


def trial(name, seed, rounds, folder):
    began = time.process_time()
    with rigs.EmulatedRig(name, seed=seed) as rig:
        run = hil.learn(rig, rounds=rounds, seed=seed, out=folder, force=True, report=False)
        truth = rig.truth()
    seconds = time.process_time() - began
    certificates, peaks = [each.certificate for each in run.rounds], []
    for each, following in itertools.pairwise(run.rounds):
        if each.log is None:
            continue
        # A steered round marks each new start with a gap in its times, so its log may seem to outlast it.
        end = min([each.log.time[-1], *(log.time[0] for log in following.logs)])
        during = (truth.time >= each.log.time[0]) & (truth.time <= end)
        states = np.hstack([truth.states, truth.inputs])[during, : len(each.certificate.states)]
        peaks.append(each.certificate.lyapunov(states).max() / each.certificate.highest_level)
    last = certificates[-1]
    angle = last.states.index(last.angles[0])
    return Trial(
        tuple(map(region.volume, certificates)),
        tuple(each.outcome == "replaced" or any("was cut" in note for note in each.notes) for each in run.rounds),
        tuple(np.degrees(np.abs(region.reach_from_rest(each)[angle]).min()) for each in certificates),
        np.degrees(np.abs(region.inner_set(last)[angle]).max()),
        max(peaks),
        all(hil.validate(each, name, starts=1024).ok for each in dict.fromkeys(certificates)),
        seconds,
    )


def span(values):
    low, high = (f"{end:.3g}" for end in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def main(count, names):
    print("| Rig | Rounds | Seeds | From rest, first | Last | LQR | Volume, first | Last | Bound | Peak V | Takes |")
    print("|---" * 11 + "|")
    failures = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            trials = [trial(name, seed, ROUNDS.get(name, 3), folder) for seed in range(count)]
        cells = [
            *(span([each.reach_deg[k] for each in trials]) + "°" for k in (0, -1)),
            f"{np.degrees(clipped_lqr.reach_from_rest(name, rigs.load_rig(name).problem.angles[0])):.3g}°",
            *(span([each.volumes[k] for each in trials]) for k in (0, -1)),
            f"{max(each.inner_deg for each in trials):.2g}°",
            f"{max(each.peak_share for each in trials):.0%}",
            f"{np.median([each.seconds for each in trials]):.0f} s",
        ]
        print(f"| `{name}` | {ROUNDS.get(name, 3)} | {count} | {' | '.join(cells)} |", flush=True)
        failures += [f"{name}, seed {k}" for k, each in enumerate(trials) if each.peak_share > 1 or not each.is_valid]
    return f"Left its region or was refuted: {'; '.join(failures)}" if failures else 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or rigs.shipped_rigs()))
