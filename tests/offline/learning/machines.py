"""Machines with `[tolerances]`: each as a problem, and apart from the product as a function that can be simulated."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

import offline
from offline.log import Log


@dataclass(frozen=True)
class Machine:
    tables: dict
    rates: Callable  # of (parameters, states, inputs), each along its first axis
    rate_hz: float
    steps: dict  # of each logged state's encoder
    start: tuple
    control: Callable  # of (parameters as filed, states, a test signal within 1)
    box: tuple  # about the equilibrium, of the states and inputs

    def problem(self, **changes):
        return offline.make_problem(**{**self.tables, **changes})

    def drawn(self, count, seed):
        """Parameters from the prior, as arrays."""
        random, values = np.random.default_rng(seed), dict(self.tables["parameters"])
        for name, tolerance in self.tables["tolerances"].items():
            values[name] = values[name] * (1 + float(tolerance[:-1]) / 300 * random.standard_normal(count))
        return [{name: float(np.broadcast_to(value, count)[k]) for name, value in values.items()} for k in range(count)]

    def logs(self, plants, seconds=5.0, seed=0):
        """One of each plant, with rounded positions and no velocities."""
        p = {name: np.array([plant[name] for plant in plants]) for name in plants[0]}
        x, h, rows = np.outer(self.start, np.ones(len(plants))), 1 / self.rate_hz, []
        phases, paces = np.random.default_rng(seed).uniform(0, math.tau, (4, 1)), np.array([[2.3], [4.1], [7.7], [13]])
        for tick in range(round(seconds * self.rate_hz)):
            u = self.control(self.tables["parameters"], x, np.sin(paces * tick * h + phases).sum(0) / 3 + 0 * x[0])
            rows.append([*x, u])
            for _ in range(2):
                k1 = self.rates(p, x, u)
                k2 = self.rates(p, x + h / 4 * k1, u)
                k3 = self.rates(p, x + h / 4 * k2, u)
                x = x + h / 12 * (k1 + 2 * k2 + 2 * k3 + self.rates(p, x + h / 2 * k3, u))
        logs = []
        for *states, inputs in np.transpose(rows, (2, 1, 0)):
            named = dict(zip(self.tables["states"], states, strict=True))
            read = {name: np.round(named[name] / step) * step for name, step in self.steps.items()}
            logs.append(Log(np.arange(len(rows)) * h, read, {self.tables["inputs"][0]: inputs}, held_inputs=True))
        return logs

    def points(self, model, count=200):
        points = model.operating_point + np.random.default_rng(1).uniform(-1, 1, (count, len(self.box))) * self.box
        return points[:, :-1], points[:, -1:]

    def distance(self, model, plant):
        """From the centre of the model's ellipsoid, where its edge is 1, to the plant with the true dynamics."""
        states, inputs = self.points(model, 40)
        truth = self.rates(plant, states.T, inputs[:, 0]).T
        sizes = np.abs(truth).max(axis=0)

        def errors(z):
            return np.append((model.member(states, inputs, z) - truth) / sizes, 1e-7 * z)

        found = least_squares(errors, np.zeros(model.deviations.factor.shape[1]), xtol=1e-14, ftol=1e-14, gtol=1e-14)
        return float(np.linalg.norm(found.x)) if np.abs(found.fun).max() < 1e-5 else math.inf

    def band(self, model):
        """Of the worst equation, as a share of its rate."""
        states, inputs = self.points(model)
        shares = np.linalg.norm(model.bound(states, inputs), axis=0) / np.linalg.norm(
            model.mean(states, inputs), axis=0
        )
        return float(shares.max())


def _arm(p, x, u):
    torque = p["m"] * 9.81 * p["l"] * np.sin(x[0]) - p["friction"] * np.sign(x[1]) + p["gain"] * u
    return np.array([x[1], torque / p["J"]])


ARM = Machine(
    tables={
        "states": ["theta", "omega"],
        "inputs": ["u"],
        "angles": ["theta"],
        "parameters": {"m": 0.2, "l": 0.25, "J": 0.015, "friction": 0.01, "gain": 1.0},
        "tolerances": {"m": "30%", "l": "30%", "J": "30%", "friction": "80%", "gain": "30%"},
        "model": {"theta": "omega", "omega": "(m*9.81*l*sin(theta) - friction*sign(omega) + gain*u)/J"},
        "limits": {"u": 0.4, "theta": "45 deg"},
    },
    rates=_arm,
    rate_hz=500,
    steps={"theta": math.tau / 4096},
    start=(math.pi, 0.0),
    control=lambda p, x, signal: 0.2 * signal - 0.02 * x[1],
    box=(0.4, 2.0, 0.4),
)


def _cart(p, x, u):
    sin, cos, total, moment = np.sin(x[2]), np.cos(x[2]), p["M"] + p["m"], p["m"] * p["l"]
    inertia, push, fall = 4 / 3 * moment * p["l"], p["gain"] * u + moment * x[3] ** 2 * sin, moment * 9.8 * sin
    determinant = total * inertia - (moment * cos) ** 2
    return np.array(
        [
            x[1],
            (inertia * push - moment * cos * fall) / determinant,
            x[3],
            (total * fall - moment * cos * push) / determinant,
        ]
    )


CART = Machine(
    tables={
        "states": ["x", "v", "theta", "omega"],
        "inputs": ["force"],
        "angles": ["theta"],
        "parameters": {"M": 0.8, "m": 0.2, "l": 0.3, "gain": 1.0},
        "tolerances": {"M": "25%", "m": "30%", "l": "15%", "gain": "25%"},
        "mechanics": {
            "coordinates": {"x": "v", "theta": "omega"},
            "mass": [["M + m", "m*l*cos(theta)"], ["m*l*cos(theta)", "4/3*m*l^2"]],
            "force": ["gain*force + m*l*omega^2*sin(theta)", "m*9.8*l*sin(theta)"],
        },
        "limits": {"force": 10, "x": 1, "theta": "30 deg"},
    },
    rates=_cart,
    rate_hz=250,
    steps={"x": 5e-5, "theta": math.tau / 4096},
    start=(0.0, 0.0, math.pi, 0.0),
    control=lambda p, x, signal: 4 * signal - 4 * x[0] - 3 * x[1],
    box=(0.5, 1.0, 0.3, 1.5, 8.0),
)

MAGNET = Machine(
    tables={
        "states": ["gap", "v"],
        "inputs": ["current"],
        "parameters": {"k": 8e-5, "m": 0.05},
        "tolerances": {"k": "10%", "m": "10%"},
        "model": {"gap": "v", "v": "9.81 - k*current^2/(2*m*gap^2)"},
        "equilibrium": {"gap": 0.008},
        "limits": {"current": [0, 3], "gap": [0.002, 0.016]},
    },
    rates=lambda p, x, u: np.array([x[1], 9.81 - p["k"] * u**2 / (2 * p["m"] * x[0] ** 2)]),
    rate_hz=1000,
    steps={"gap": 3e-6},
    start=(0.008, 0.0),
    control=lambda p, x, signal: (
        x[0] * np.sqrt(2 * p["m"] / p["k"] * np.maximum(9.81 + 2500 * (x[0] - 0.008) + 60 * x[1] + 4 * signal, 0))
    ),
    box=(0.002, 0.05, 0.3),
)
