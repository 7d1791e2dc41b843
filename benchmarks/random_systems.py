"""Certifies seeded random systems, and tries to refute each certificate.

python -m benchmarks.random_systems [polynomials | machines] [COUNT [FIRST_SEED]]
python -m benchmarks.random_systems show SEED    prints the rig file of that machine

Polynomial systems are judged without any of Upright's own simulation. Machines have other functions, tolerances and
sampled loops, and are judged by `validate` on a true plant at the very edge of their prior.
"""

import json
import math
import sys
import tempfile
import time
import traceback
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import hil
import offline
from offline import region
from offline.polynomial import monomials
from offline.problems.model import confidence_radius
from offline.synthesis import certify


@dataclass(frozen=True)
class System:
    """`x' = coefficients @ monomials(x) + gains @ u`, in the user's badly scaled units."""

    problem: offline.Problem
    powers: np.ndarray
    coefficients: np.ndarray
    gains: np.ndarray
    is_stable: bool

    def rate(self, states, inputs):
        return np.prod(states[:, None, :] ** self.powers, axis=2) @ self.coefficients.T + inputs @ self.gains.T


def random_system(seed):
    """2 to 4 states, terms up to degree 3, and scales from 1e-3 to 1e3. A third have inputs, and a third limits."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(2, 5)), int(rng.choice([0, 0, 0, 0, 1, 2]))
    linear = rng.standard_normal((n, n))
    linear -= (np.linalg.eigvals(linear).real.max() + rng.choice([-0.3, 0.05, 0.3, 1, 1, 3])) * np.eye(n)
    powers = np.array(monomials(n, 1, int(rng.integers(2, 4))))
    higher = rng.standard_normal((n, len(powers) - n)) * (rng.random((n, len(powers) - n)) < 0.8 / n)
    scales, input_scales, speed = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-2, 2)
    coefficients = speed * scales[:, None] * np.hstack([linear, higher]) / np.prod(scales**powers, axis=1)
    gains = speed * scales[:, None] * rng.standard_normal((n, m)) / input_scales
    states, inputs = [f"x{i}" for i in range(n)], [f"u{k}" for k in range(m)]
    terms = ["*".join(f"{name}^{power}" for name, power in zip(states, row, strict=True)) for row in powers] + inputs
    model = {
        state: " + ".join(f"{value!r}*{term}" for value, term in zip(row.tolist(), terms, strict=True) if value)
        for state, row in zip(states, np.hstack([coefficients, gains]), strict=True)
    }
    limited = [*zip(inputs, input_scales, strict=True), *([(states[0], scales[0])] if rng.random() < 1 / 3 else [])]
    limits = {name: [-scale * rng.uniform(0.3, 2), scale * rng.uniform(0.3, 2)] for name, scale in limited}
    problem = offline.make_problem(states=states, inputs=inputs, model=model, limits=limits)
    return System(problem, powers, coefficients, gains, bool(np.linalg.eigvals(linear).real.max() < 0))


def refutation(system, certificate):
    """What is wrong with the certificate, or None: at points throughout its region, then along trajectories."""
    edge, lyapunov = region.boundary(certificate, 2000), certificate.lyapunov
    points = np.vstack([edge, region.sample_inside(certificate, 4000, np.random.default_rng(0))])
    inputs = certificate.control(points)
    gradient = np.column_stack([lyapunov.derivative(i)(points) for i in range(points.shape[1])])
    if np.any(np.sum(gradient * system.rate(points, inputs), axis=1) >= 0):
        return "V does not fall"
    low, high = np.array(system.problem.limits_of([*certificate.states, *certificate.inputs])).T
    if np.any((np.hstack([points, inputs]) < low) | (np.hstack([points, inputs]) > high)):
        return "a limit is broken"
    starts, size = edge[:: len(edge) // 20], np.abs(edge).max(axis=0)

    def closed_loop(_, flat):
        states = flat.reshape(starts.shape) * size
        return (system.rate(states, certificate.control(states)) / size).ravel()

    start = (starts / size).ravel()
    path = solve_ivp(closed_loop, (0, 20 / np.abs(closed_loop(0, start)).max()), start, rtol=1e-7, atol=1e-9).y
    heights = lyapunov(path.T.reshape(-1, *starts.shape) * size) / certificate.level
    return "V rose along a trajectory" if np.diff(heights, axis=0).max() > 1e-5 else None


def soak_polynomials(count=500, first=0):
    stable = certified = refuted = others = 0
    for seed in range(first, first + count):
        system, began = random_system(seed), time.process_time()
        stable += system.is_stable
        try:
            certificate = certify(system.problem, system.problem.model, advise=False)
        except offline.Refusal as refusal:
            if system.is_stable or system.problem.inputs:
                print(f"seed {seed}: {refusal}", flush=True)
            continue
        certified += system.is_stable
        others += not system.is_stable
        if (seconds := time.process_time() - began) > 10:
            print(f"seed {seed}: took {seconds:.0f} s", flush=True)
        if fault := refutation(system, certificate):
            refuted += 1
            print(f"seed {seed}: REFUTED: {fault}", flush=True)
    print(f"{count} systems: {certified} of {stable} stable ones and {others} others certified; {refuted} refuted")
    return int(refuted > 0 or certified < 0.95 * stable)


# Each is 0 at 0 with a slope of about 1, and defined for offsets up to 1.
BENDS = (
    *("sin({0})", "tan({0})", "tanh(2*{0})/2", "(exp({0}) - 1)", "2*(sqrt(1.2 + {0}) - sqrt(1.2))", "atan({0})"),
    *("{0}/(1.5 + {0})", "{0}/(1 + {0}^2)", "clip({0}, -0.2, 0.3)", "min({0}, 0.15)", "max({0}, -0.1)"),
    *("log(1 + {0}/2)*2", "({0} + {0}*abs({0}))", "sinh({0})"),
)
DRIVES = ("u", "u", "u*cos({0})", "tanh(u)", "(u + 0.2*u^2)", "clip(u, -0.6, 0.7)", "u/(1.5 + {0})", "(exp(u/2) - 1)*2")


def random_machine(seed):
    """The tables of a rig file: one state, one body, or two coupled bodies. Two thirds have a sampled loop."""
    rng = np.random.default_rng(seed)
    kind, speed = rng.choice(["lag", "body", "pair"], p=[0.3, 0.6, 0.1]), float(10 ** rng.uniform(-0.3, 1))
    held = float(rng.choice([0, 0, 0.7, -2]))
    parameters = {"a": rng.choice([1, 1, -1]) * rng.uniform(0.3, 1), "b": rng.uniform(0.8, 2), "c": rng.uniform(0.1, 1)}
    push = f"a*{rng.choice(BENDS).format('e')} + b*{rng.choice(DRIVES).format('e')}"
    drag = f"c*{rng.choice(['{0}', '{0}', 'tanh({0})', '{0}*abs({0})', '0.03*sign({0})']).format('(v/w)')}"
    tables = {"inputs": ["u"], "definitions": {"e": f"x - {held}"}, "limits": {"x": [held - 0.9, held + 0.9], "u": 1}}
    if held:
        tables["equilibrium"] = {"x": held}
    if kind == "lag":
        tables |= {"states": ["x"], "model": {"x": f"w*({push} - 0.1*c*e)"}}
    elif kind == "body":
        mass = str(rng.choice(["1", "1 + 0.5*sin(e)^2", "1 + 0.3*e"]))
        mechanics = {"coordinates": {"x": "v"}, "mass": [[mass]], "force": [f"w^2*({push} - {drag})"]}
        tables |= {"states": ["x", "v"], "mechanics": mechanics}
    else:
        mass = [["1", "0.3*cos(e)"], ["0.3*cos(e)", "1"]]
        force = [f"w^2*({push} - {drag})", "-w^2*y - w*z"]
        mechanics = {"coordinates": {"x": "v", "y": "z"}, "mass": mass, "force": force}
        tables |= {"states": ["x", "v", "y", "z"], "mechanics": mechanics}
    tables["parameters"] = {**parameters, "w": speed}
    if doubtful := [name for name in "abcw" if rng.random() < 0.45]:
        tables |= _doubt(rng, {name: tables["parameters"][name] for name in doubtful})
    if rng.random() < 2 / 3:
        tables["hardware"] = _hardware(rng, speed, [name for name in tables["states"] if name in "xy"])
    degree = 4 if kind != "pair" and rng.random() < 0.25 else 2
    return {**tables, "synthesis": {"lyapunov_degree": degree, "iterations": 6}}


def _doubt(rng, values):
    """Tolerances, and true values just inside the ellipsoid that the certificate speaks for."""
    tolerances = {name: abs(value) * rng.uniform(0.02, 0.25) for name, value in values.items()}
    direction = rng.standard_normal(len(values))
    deviations = 0.99 * confidence_radius(len(values), 0.99) * direction / np.linalg.norm(direction)
    truth = {name: values[name] + z * tolerances[name] / 3 for name, z in zip(values, deviations, strict=True)}
    return {"tolerances": tolerances, "emulation": {"parameters": truth}}


def _hardware(rng, speed, positions):
    """From 8 to 100 ticks in the machine's own time, and from 100 to 8,000 counts in a turn."""
    hardware = {
        "rate_hz": math.ceil(speed * 10 ** rng.uniform(0.9, 2)),
        "delay_ticks": int(rng.choice([0, 1, 1, 2, 4])),
    }
    if rng.random() < 0.8:
        hardware["encoder_counts"] = {name: int(10 ** rng.uniform(2, 3.9)) for name in positions}
    if rng.random() < 0.25:
        hardware["state_error"] = {"x": rng.uniform(0, 0.004)}
    if rng.random() < 0.25:
        hardware["input_error"] = {"u": rng.uniform(0, 0.05)}
    return hardware


def rig_text(tables):
    def written(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {written(each)}" for key, each in value.items()) + " }"
        return json.dumps(value)

    return "".join(f"{key} = {written(value)}\n" for key, value in tables.items())


def judge_machine(seed, folder):
    """One of certified, refused and REFUTED, and what there is to say about it."""
    path = Path(folder) / f"machine-{seed}.toml"
    path.write_text(rig_text(random_machine(seed)))
    problem = offline.load_problem(path)
    try:
        certificate = certify(problem, problem.model, advise=False)
    except offline.Refusal as refusal:
        return "refused", str(refusal)
    validation = hil.validate(certificate, path, starts=256, seed=seed)
    return ("certified", "") if validation.ok else ("REFUTED", validation.summary())


def soak_machines(count=200, first=0):
    verdicts, sampled = Counter(), 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            began = time.process_time()
            try:
                verdict, detail = judge_machine(seed, folder)
            except Exception:  # one crash must not hide the seeds after it
                verdict, detail = "CRASHED", traceback.format_exc()
            verdicts[verdict] += 1
            sampled += verdict == "certified" and "hardware" in random_machine(seed)
            print(f"machine {seed}: {verdict} in {time.process_time() - began:.1f} s. {detail}", flush=True)
    print(
        f"{count} machines: {verdicts['certified']} certified ({sampled} with a sampled loop), "
        f"{verdicts['refused']} refused, {verdicts['REFUTED']} refuted, {verdicts['CRASHED']} crashed"
    )
    return int(verdicts["REFUTED"] + verdicts["CRASHED"] > 0)


def main(arguments):
    if arguments[:1] == ["show"]:
        print(rig_text(random_machine(int(arguments[1]))), end="")
        return 0
    soaks = {"polynomials": soak_polynomials, "machines": soak_machines}
    if arguments and arguments[0] in soaks:
        return soaks[arguments[0]](*map(int, arguments[1:]))
    return max(soak(*map(int, arguments)) for soak in soaks.values())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
