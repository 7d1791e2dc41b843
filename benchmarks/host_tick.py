"""One exploration tick on the host, beside the same QP from numpy and the Python API of osqp.

The peer evaluates every polynomial with one matrix product, and gets the OSQP settings that the firmware uses.
"""

import numpy as np

import offline
import rigs
from benchmarks.harness import Row
from firmware_bridge import HostController, make_bundle
from offline import region
from offline.polynomial import monomials

TICKS = 2000


def setup():
    certificate = offline.synthesize(rigs.load_rig("pendulum").problem)
    states = list(0.8 * region.sample_inside(certificate, TICKS, np.random.default_rng(0)))
    return certificate, make_bundle(certificate), states


def ours():
    certificate, bundle, states = setup()
    controller = HostController(bundle, seed=1)
    return lambda: (len([controller(state) for state in states]), certificate.level)


def numpy_and_osqp():
    import osqp
    from scipy import sparse

    certificate, bundle, states = setup()
    powers, (gp,), limit = monomials(2, 0, 4), certificate.model.unknown, certificate.input_limits[0][1]

    def row(polynomial):
        return [polynomial.terms.get(each + (0,) * (polynomial.variables - 2), 0.0) for each in powers]

    share, mean = certificate.lyapunov * (1 / certificate.level), certificate.model.mean_polynomials()
    polynomials = [share, share.derivative(0), share.derivative(1), *mean, mean[1].derivative(2)]
    table = np.vstack([*map(row, polynomials), gp.eta * gp.factor.T @ np.array([row(f) for f in gp.features])])
    exponents, low = np.array(powers), np.array([-16.0, -1.0])
    rate, barrier = float(bundle.header["barrier_rate"]), float(bundle.header["barrier_level"])
    solver, settings = osqp.OSQP(), {"scaling": 0, "adaptive_rho": 0, "max_iter": 5, "check_termination": 0}
    ones = sparse.csc_matrix(np.ones((2, 1)))
    solver.setup(sparse.eye(1, format="csc"), -np.ones(1), ones, low, -low, verbose=False, **settings)

    def tick(state):
        values = table @ (state**exponents).prod(axis=1)
        gain, band = values[2] * values[5] * limit, np.sqrt(values[6:] @ values[6:])
        room = rate * (barrier - values[0]) - values[1] * values[3] - values[2] * values[4] - abs(values[2]) * band
        high = np.array([max(min(room / abs(gain), 16), -1), 1])
        solver.update(q=-np.ones(1), l=low, u=high, Ax=np.array([np.sign(gain), 1.0]))
        return np.clip(solver.solve(raise_error=False).x, -1, 1) * limit

    return lambda: (len([tick(state) for state in states]), certificate.level)


ROWS = [Row("One exploration tick on the host", ours, {"numpy and osqp": numpy_and_osqp}, 15, tuple.__eq__, TICKS)]
