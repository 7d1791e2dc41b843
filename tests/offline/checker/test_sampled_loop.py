"""The bounds on a tick, an observer and a whole loop, against scipy and against simulations."""

import numpy as np
import pytest
from flint import ctx
from scipy.integrate import quad_vec
from scipy.linalg import expm

import offline
from offline.checker.arithmetic import PRECISION, rationals
from offline.checker.format2.domain import Domain
from offline.checker.format2.flow import Flow
from offline.checker.format2.inclusion import Degrees, enclose
from offline.checker.format2.responses import response_sums
from offline.checker.squares import Rejected, rational


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(PRECISION):
        yield


def exact(array):
    return rationals(np.asarray(array, float), *np.shape(array))


def linear_flow(a, b, seconds, jumps):
    names = ("p", "q", "r", "u")
    rows = [
        " + ".join(f"({c!r})*{name}" for c, name in zip(row, names, strict=True)) for row in np.hstack([a, b]).tolist()
    ]
    model = offline.make_problem(inputs=["u"], model=dict(zip(names, rows, strict=False))).model
    domain = Domain(exact([9, 9, 9, 1]), exact(20 * np.eye(3)))
    inclusion = enclose(model, domain, exact(np.eye(3)), Degrees(1, 1, 1), 1e-3)
    return Flow(inclusion, domain, exact(np.ones(4)), rational(0.1), rational(seconds), jumps)


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_tick_is_the_matrix_exponential(seed, jumps):
    rng, h = np.random.default_rng(seed), 0.05
    a, b = rng.normal(size=(3, 3)) * 4**seed, rng.normal(size=(3, 1))
    flow = linear_flow(a, b, h, jumps)

    def state(start, u, seconds):
        if jumps:
            return (start + u * h @ b.T) @ expm(a * seconds).T
        return np.hstack([start, u]) @ expm(np.block([[a, b], [np.zeros((1, 4))]]) * seconds)[:3].T

    increment, gain, steady = (each.astype(float) for each in flow.exponentials)
    assert increment == pytest.approx(expm(a * h) - np.eye(3), abs=1e-12)
    assert pytest.approx(state(np.zeros((1, 3)), np.ones((1, 1)), h), abs=1e-12) == gain.T
    assert steady == pytest.approx(quad_vec(lambda s: expm(a * s), 0, h)[0], abs=1e-10)

    corners = rng.choice([-1.0, 1.0], (60, 4))
    paths = np.array([state(corners[:, :3], corners[:, 3:], s) for s in np.linspace(0, h, 41)])
    moves, place = np.abs(paths - corners[:, :3]), (flow.start_box, flow.start_radius, flow.largest_gammas)
    assert (moves <= flow.moves(*place)[:3].astype(float)).all()
    assert (moves.mean(axis=0) <= flow.moves(*place, on_average=True)[:3].astype(float)).all()
    assert (np.abs(paths) <= flow.reached(*place)[0][:3].astype(float)).all()


@pytest.mark.parametrize("radius", [0.3, 0.9, 0.99])
@pytest.mark.parametrize("seed", range(3))
def test_response_sums_bound_a_long_simulation_closely(seed, radius):
    rng = np.random.default_rng(seed)
    step, inputs, outputs = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    step *= radius / np.abs(np.linalg.eigvals(step)).max()
    simulated, states = np.zeros((2, 2)), inputs
    for _ in range(3000):
        simulated, states = simulated + np.abs(outputs @ states), step @ states
    sums = response_sums(exact(step), exact(inputs), exact(outputs), exact([1, 10, 0.1])).astype(float)
    assert (simulated <= sums * (1 + 1e-12)).all()
    assert (sums <= 1.3 * simulated).all()


def test_response_sums_stay_close_where_the_modes_are_nearly_parallel():
    rng = np.random.default_rng(0)
    modes = 1 + 1e-3 * rng.normal(size=(4, 4))
    step = modes @ np.diag([0.995, 0.99, 0.9, 0.6]) @ np.linalg.inv(modes)
    inputs, outputs = rng.normal(size=(4, 1)), rng.normal(size=(1, 4))
    simulated, states = 0.0, inputs
    for _ in range(8000):
        simulated, states = simulated + np.abs(outputs @ states), step @ states
    sums = response_sums(exact(step), exact(inputs), exact(outputs), exact(np.ones(4))).astype(float)
    assert simulated * (1 - 1e-6) <= sums <= 1.3 * simulated


@pytest.mark.parametrize("step", [[[1, 0], [0, 0.5]], [[0, 1], [-1, 0]], [[1.01, 0], [0, 0]]])
def test_a_response_that_lasts_is_rejected(step):
    with pytest.raises(Rejected):
        response_sums(exact(step), exact(np.eye(2)), exact(np.eye(2)), exact([1, 1]))


class Pendulums:
    """Many of the fixtures' pendulums at once, each at the edge of the tolerances, under the certificate's observer."""

    def __init__(self, certificate, count=300):
        self.certificate, self.sampling, self.rng = certificate, certificate.sampling, np.random.default_rng(0)
        doubt, turns = certificate.model.deviations, self.rng.uniform(0, 2 * np.pi, count)
        edge = np.column_stack([np.cos(turns), np.sin(turns)])
        self.gravity, self.gain = ([15, 3] + doubt.mean + doubt.eta * edge @ doubt.factor.T).T
        angles = np.column_stack([np.linspace(-1, 1, 4001), np.zeros(4001)])
        inside = angles[certificate.contains(angles)]
        self.states = inside[self.rng.choice([0, -1], count)]
        self.expected, self.queue = self.reading(), []
        # Half of the drivers are first-order lags, and half are dead times, each as late as the certificate allows.
        self.lag, self.is_dead_time = (self.sampling.lag or [0])[0], self.rng.random(count) < 0.5
        self.acting, self.commands = np.zeros(count), []
        point = self.expected
        for _ in range(self.sampling.delay_ticks):
            self.queue.append((certificate.control(point), point))
            point = self.advanced(point, self.queue[-1][0])

    def reading(self):
        step = self.sampling.encoders[0].step
        return np.round(self.states / step) * step * [1, 0]

    def advanced(self, point, inputs):
        observer = self.sampling.observer
        change = point @ np.transpose(observer.increment) + inputs @ np.transpose(observer.input_gain)
        for i, terms in enumerate(observer.nonlinear):
            change[:, i] += terms(np.hstack([point, inputs]))
        return point + change

    def tick(self, wanted=None):
        """Returns what happened, and the states through the tick."""
        certificate, correction = self.certificate, np.transpose(self.sampling.observer.correction)
        point = estimate = self.expected + (self.reading() - self.expected) @ correction
        for inputs, _ in self.queue:
            point = self.advanced(point, inputs)
        chosen, passed = certificate.control(point), np.zeros(len(point), bool)
        if wanted is not None:
            passed = certificate.lyapunov(self.advanced(point, wanted)) <= self.sampling.guards.handover
            chosen[passed] = wanted[passed]
        self.queue.append((chosen, point))
        inputs, acted_on = self.queue.pop(0)
        self.expected = self.advanced(estimate, inputs)
        found = {
            "logged error": np.abs(np.column_stack([self.reading()[:, 0], estimate[:, 1]]) - self.states),
            "staleness": np.abs(acted_on - self.states),
            "V": certificate.lyapunov(self.states),
            "V of the estimate": certificate.lyapunov(point),
            "passed": passed,
        }
        # The input's error pushes away from the equilibrium.
        path = self.path(inputs[:, 0] + self.sampling.input_error[0] * np.sign(self.states[:, 0]))
        self.states = path[-1]
        return {**found, "size": np.abs(path).max(axis=0)}

    def driven(self, command, h):
        """The mean of the torque that acts in the next piece of a tick."""
        if not self.lag:
            return command
        self.commands.append(command)
        pieces_late = round(self.lag / h)
        delayed = self.commands[-1 - pieces_late] if len(self.commands) > pieces_late else 0 * command
        change = (command - self.acting) * -np.expm1(-h / self.lag)
        self.acting = self.acting + change
        return np.where(self.is_dead_time, delayed, command - change * self.lag / h)

    def path(self, command, pieces=2):
        def rate(x):
            return np.column_stack([x[:, 1], self.gravity * np.sin(x[:, 0]) + self.gain * torque])

        path, h = [self.states], 1 / self.sampling.rate_hz / pieces
        for _ in range(pieces):
            torque = self.driven(command, h)
            k1 = rate(x := path[-1])
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            path.append(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3)))
        return path

    def run(self, ticks, wild=False):
        """Wild inputs are at the ends of the clamp, and each pendulum's change sides at a rate of its own."""
        count, found = len(self.states), []
        flips, sides = self.rng.random(count) ** 3, self.rng.integers(0, 2, count)
        for _ in range(ticks):
            sides ^= self.rng.random(count) < flips
            found.append(self.tick(np.array(self.certificate.input_limits[0])[sides, None] if wild else None))
        return {key: np.concatenate([each[key] for each in found]) for key in found[0]}


@pytest.mark.parametrize("kind", ["shifted", "quartic", "saturating", "lagging"])
def test_all_claims_hold_for_a_true_plant_under_wild_inputs(request, kind):
    certificate = request.getfixturevalue(kind)
    sampling, pendulums = certificate.sampling, Pendulums(certificate)
    wild = pendulums.run(400, wild=True)
    assert wild["passed"].mean() > 0.2
    for key, bound in (("logged error", sampling.estimation_error), ("staleness", sampling.staleness)):
        shares = wild[key].max(axis=0) / bound
        assert (shares <= 1).all()
        assert (shares > 0.2).all()
    assert wild["V"].max() <= certificate.highest_level
    assert wild["V of the estimate"].max() <= sampling.guards.trip
    assert wild["size"][:, 0].max() <= certificate.state_limits[0][1]

    pendulums.run(400)
    settled = pendulums.run(200)
    assert settled["V"].max() <= certificate.inner_level
    assert (settled["size"] <= np.array(certificate.inner_set)[:, 1]).all()
