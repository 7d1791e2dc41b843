"""Plants simulated apart from the product, and logs of them as a rig or another program would write."""

import functools
import math

import numpy as np

import offline
from offline.log import Log

RATE_HZ = 500
LIMIT = 0.15 * 9.81 * 0.5 * 0.5


def simulate(acceleration, control, seconds, *, start=(0.0, 0.0), rate_hz=RATE_HZ, substeps=1):
    """RK4 on `angle'' = acceleration(time, angle, speed, input)`, with `control(tick, angle, speed)` held for a tick.

    The state may be an array of many plants. Returns time, angle, speed and input, with samples along the first axis.
    """
    (p, v), rows, h = start, [], 1 / rate_hz / substeps
    for tick in range(round(seconds * rate_hz)):
        u = control(tick, p, v)
        rows.append((p, v, u))
        for t in (tick / rate_hz + h * k for k in range(substeps)):
            a1 = acceleration(t, p, v, u)
            a2 = acceleration(t + h / 2, p + h / 2 * v, v + h / 2 * a1, u)
            a3 = acceleration(t + h / 2, p + h / 2 * v + h * h / 4 * a1, v + h / 2 * a2, u)
            a4 = acceleration(t + h, p + h * v + h * h / 2 * a2, v + h * a3, u)
            p, v = p + h * v + h * h / 6 * (a1 + a2 + a3), v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
    return np.arange(len(rows)) / rate_hz, *np.moveaxis(np.array(rows), 1, 0)


def as_log(time, angle, speed, torque, **options):
    states = {"theta": angle} if speed is None else {"theta": angle, "omega": speed}
    return Log(time, states, {"torque": torque}, **options)


def explorer(seed, limit, pole, hold, reach, rate_hz=RATE_HZ):
    """Full torque in a direction drawn every 0.2 s, until the unstable mode nears `reach`; then back.

    `hold` is the angle at which full torque balances gravity, and `pole` the unstable eigenvalue.
    """
    random = np.random.default_rng(seed)
    wishes = random.choice([-1, 1], 10_000) * random.uniform(0.5, 1, 10_000)

    def control(tick, p, v):
        mode = p + v / pole
        low, high = (-mode + 5 * (-reach - mode)) / hold, (-mode + 5 * (reach - mode)) / hold
        return limit * min(max(min(max(wishes[int(tick * 5 / rate_hz)], low), high), -1), 1)

    return control


def pendulum_problem(unknown=None, **tables):
    return offline.make_problem(
        model={"theta": "omega", "omega": "19.62*theta - 4/3*omega + torque/0.0375"},
        inputs=["torque"],
        angles=["theta"],
        unknown={"omega": unknown or {"variances": [0.075, 0.075, 1.5], "noise_variance": 0.01}},
        **{"limits": {"torque": LIMIT, "theta": "45 deg"}, **tables},
    )


def pendulum(t, p, v, u):
    return 19.62 * math.sin(p) - 4 / 3 * v + u / 0.0375


def pendulum_log(seed, reach=0.4, seconds=5, plant=pendulum):
    return as_log(*simulate(plant, explorer(seed, LIMIT, 5.15, 0.5, reach), seconds))


def bench_problem(unknown=None, **tables):
    return offline.make_problem(
        model={"theta": "omega", "omega": "23.1*sin(theta) + 4.1*torque"},
        inputs=["torque"],
        angles=["theta"],
        unknown={"omega": unknown or {"terms": {"sin(theta)": 3, "torque": 1, "sign(omega)": 0.6, "omega": 0.1}}},
        limits={"torque": 2, "theta": "45 deg"},
        **tables,
    )


def bench(t, p, v, u):
    return 19.28 * math.sin(p) - 0.82 * np.sign(v) + 5.13 * u


def bench_log(seed, reach=0.3, seconds=5, plant=bench, counts=16384, window=8, unlogged_delay=0, policy=None):
    """The loop sees only an encoder and a backward difference of it, and acts a tick late."""
    step, policy = math.tau / counts, policy or explorer(seed, 2.0, 4.4, 0.53, reach)
    angles, speeds, commands = [0.0] * window, [], [0.0] * (1 + unlogged_delay)

    def control(tick, p, v):
        angles.append(round(p / step) * step)
        speeds.append((angles[-1] - angles[-1 - window]) * RATE_HZ / window)
        commands.append(policy(tick, angles[-1], speeds[-1]))
        return commands[-2 - unlogged_delay]

    time = simulate(plant, control, seconds, substeps=2)[0]
    return as_log(time, angles[window:], speeds, commands[unlogged_delay:-1], held_inputs=True)


def error_and_band(model, plant, angle, speed, torque):
    truth = np.array([plant(0.0, *point) for point in zip(angle, speed, torque, strict=True)])
    states, inputs = np.column_stack([angle, speed]), torque[:, None]
    if len(model.states) == 3:
        states, inputs = np.column_stack([angle, speed, torque]), None
    return np.abs(model.mean(states, inputs)[:, 1] - truth), model.bound(states, inputs)[:, 1]


def box(angle, speed, torque, count=2000):
    return np.random.default_rng(0).uniform(-1, 1, (3, count)) * np.array([[angle], [speed], [torque]])


@functools.cache
def swing(amplitude=0.8, seconds=6, rate_hz=50, gravity=40, gain=10, drag=0.3, push=1):
    """Time, the angle from hanging, speed and a smooth input. Upright, omega' = 40 sin(theta) + 10 u - 0.3 omega."""

    def drive(t):
        return push * (0.5 * np.sin(2.3 * t) + 0.4 * np.sin(9 * t + 1))

    def acceleration(t, p, v, _):
        return -gravity * math.sin(p) + gain * drive(t) - drag * v

    time, p, v, _ = simulate(acceleration, lambda *_: 0.0, seconds, start=(amplitude, 0), rate_hz=rate_hz, substeps=2)
    return time, p, v, drive(time)


def swing_problem(log, terms=None):
    return offline.make_problem(
        model={"theta": "omega", "omega": "36*sin(theta) + 9*u"},
        inputs=["u"],
        angles=["theta"],
        unknown={"omega": {"terms": terms or {"sin(theta)": 6, "omega": 0.5, "u": 2}}},
        limits={"u": 2},
        log=log,
    )
