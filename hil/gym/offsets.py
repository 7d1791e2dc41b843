"""States as a certificate takes them, from those of a machine."""

import math

import numpy as np

from offline.certificate import Certificate
from offline.polynomial import Array


def machine_states(certificate: Certificate) -> tuple[str, ...]:
    """With `input_as_state`, the certificate's end with the inputs."""
    return tuple(name for name in certificate.states if name not in certificate.inputs)


def machine_limits(certificate: Certificate) -> Array:
    """`[low or high, input]`, never of a rate."""
    limits = certificate.state_limits if certificate.input_as_state else certificate.input_limits
    return np.array(limits[-len(certificate.inputs) :]).T


def about_equilibrium(certificate: Certificate, state: Array) -> Array:
    """Each angle in the turn of its equilibrium, and any states that are left out at theirs."""
    whole = certificate.equilibrium.copy()
    whole[: len(state)] = state
    is_angle = np.isin(certificate.states, certificate.angles)
    turns = np.where(is_angle, np.round((whole - certificate.equilibrium) / math.tau), 0.0)
    return whole - math.tau * turns
