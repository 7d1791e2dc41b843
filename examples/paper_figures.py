"""Draws the three figures of Devonport, Yin and Arcak's pendulum example, on the emulated rig `pendulum-paper`.

python examples/paper_figures.py FOLDER
"""

import argparse
import dataclasses
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import firmware_bridge
import hil
import offline
import rigs

RIG = rigs.load_rig("pendulum-paper")
SECONDS = RIG.problem.exploration.seconds
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8a919c"


def trajectory(certificate, degrees, *, explore):
    """Let go from rest at this angle, under the paper's exploration policy or else the certified controller."""
    bundle = firmware_bridge.make_bundle(certificate, policy="paper")
    # The rig catches only well inside the region, so the start may have to be nearer than the paper's.
    while certificate.lyapunov([math.radians(degrees), 0, 0]) > 0.9 * bundle.guards.catch * certificate.level:
        degrees *= 0.98
    emulation = dataclasses.replace(RIG.emulation, release={"theta": math.radians(degrees)})
    with rigs.EmulatedRig(dataclasses.replace(RIG, emulation=emulation)) as rig, rig.connect() as client:
        client.push(bundle)
        if explore:
            return client.explore(SECONDS).log
        client.arm(wait=False)
        recording = client.record(SECONDS + 2)  # the first part shows the hand lifting the pendulum
    log, caught = recording.log, recording.actors != firmware_bridge.Actor.NONE
    return offline.Log(log.time[caught], {name: values[caught] for name, values in log.states.items()})


def draw(path, title, regions, trajectories):
    ax = Figure(figsize=(6.4, 4.8), layout="constrained").add_subplot(title=title)
    hil.plot_regions(ax, list(regions.values()), labels=list(regions), legend=False)
    for label, log, colour, dashes in trajectories:
        theta, omega = np.degrees([log.states["theta"], log.states["omega"]])
        ax.plot(theta, omega, dashes, color=colour, linewidth=1.2, label=f"{label}, from {theta[0]:.1f}°", zorder=6)
        ax.plot(theta[0], omega[0], "o", color=colour, markersize=4, zorder=6)
    ax.legend(fontsize="small")
    ax.figure.savefig(path, dpi=150)
    print(path)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    prior = offline.synthesize(RIG.problem)
    base, first = trajectory(prior, 3, explore=False), trajectory(prior, 3, explore=True)
    posterior = offline.synthesize(RIG.problem, [first], start=prior)
    second = trajectory(posterior, 14, explore=True)
    draw(
        folder / "1-prior-region.png",
        "The prior region, projected (emulated rig)",
        {"prior region": prior},
        [("certified controller", base, BLUE, "--"), ("exploration policy", first, ORANGE, "-")],
    )
    draw(
        folder / "2-posterior-region.png",
        "The region after one round, projected (emulated rig)",
        {"prior region": prior, "posterior region": posterior},
        [("first exploration", first, ORANGE, "-")],
    )
    draw(
        folder / "3-second-exploration.png",
        "The second exploration (emulated rig)",
        {"posterior region": posterior},
        [("first exploration", first, GREY, "--"), ("second exploration", second, ORANGE, "-")],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the three PNG files go")
    main(parser.parse_args().folder)
