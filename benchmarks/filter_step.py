"""One step of the safety filter from Python, beside cbfpy's on the same pendulum.

Both get the states and wanted torques of one run, in which a random policy keeps the pendulum at the region's edge.
cbfpy gets the certificate's V as its barrier, the model's mean, the same rate, and the settings that its README gives
for speed. It has no observer, no guard and no doubt to evaluate. Both take and give numpy's arrays.
"""

import os

import numpy as np

import offline
import rigs
from benchmarks.harness import Row
from firmware_bridge import Reason, SafeController, make_bundle
from rigs.emulator.wiring import physics_of

TICKS = 2000
HOLD_TICKS = 25


def setup():
    rig = rigs.load_rig("pendulum")
    certificate, physics = offline.synthesize(rig.problem), physics_of(rig.plant)()
    controller, state, steps, changed = SafeController(certificate), np.zeros(2), [], 0
    torques = np.random.default_rng(0).uniform(*certificate.input_limits[0], (TICKS // HOLD_TICKS, 1))
    for wanted in np.repeat(torques, HOLD_TICKS, axis=0):
        steps.append((state, wanted))
        state = np.array(physics.step(controller(state, wanted), 1 / certificate.sampling.rate_hz))
        changed += controller.reason == Reason.BARRIER
    assert changed > TICKS / 2, "the QP must have work to do in most steps"
    return certificate, controller, steps


def ours():
    _, controller, steps = setup()

    def work():
        controller.reset()
        return [controller(state, wanted) for state, wanted in steps]

    return work


def with_cbfpy():
    os.environ.update(JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false")
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    certificate, _, steps = setup()
    header, ((low, high),) = make_bundle(certificate).header, certificate.input_limits
    (drift, gain), share = certificate.model.linearization(), certificate.lyapunov * (1 / certificate.level)

    class Pendulum(CBFConfig):
        def f(self, z):
            return drift @ z  # the prior's mean is linear

        def g(self, z):
            return jnp.asarray(gain)

        def h_1(self, z):
            value = sum(c * z[0] ** i * z[1] ** j for (i, j), c in share.terms.items())
            return jnp.array([float(header["barrier_level"]) - value])

        def alpha(self, h):
            return float(header["barrier_rate"]) * h

    cbf = CBF.from_config(Pendulum(n=2, m=1, u_min=[low], u_max=[high]))

    def work():
        return [np.asarray(cbf.safety_filter(state, wanted)) for state, wanted in steps]

    return work


def agree(ours, theirs):
    """To a tenth of the limit, as only Upright allows for the model's doubt."""
    return np.median(np.abs(np.array(ours) - np.array(theirs))) < 0.1 * np.abs(ours).max()


ROWS = [Row("One step of the safety filter", ours, {"cbfpy": with_cbfpy}, 10, agree, TICKS)]
