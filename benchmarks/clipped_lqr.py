"""What a plain LQR recovers from: the yardstick for a certified reach from rest.

It is given every help: the true plant, exact states, continuous control, and the best of several weights.
"""

import numpy as np
from scipy import linalg

import rigs

EFFORTS = (0.01, 0.1, 1, 10, 100)  # the inputs' weight, as a multiple of Bryson's rule
FREE_STATE = 10.0  # stands in for the limit of a state that has none
STARTS, SECONDS, STEP_S = 90, 4.0, 1e-3


def reach_from_rest(name, state):
    """The farthest offset of this state, on its worse side, from which no limit is broken and the machine returns."""
    rig = rigs.load_rig(name)
    problem, n = rig.problem, len(rig.problem.states)
    centre, held = np.split(problem.model.operating_point[: n + len(problem.inputs)], [n])
    limits = np.array(problem.limits_of(problem.states)) - centre[:, None]
    room = np.minimum(np.abs(limits).min(axis=1), FREE_STATE)
    input_room = np.abs(np.array(problem.limits_of(problem.inputs)) - held[:, None]).min(axis=1)
    a, b, held = linearization(rig.plant, centre, held)
    gains = []
    for effort in EFFORTS:
        weights = np.diag(effort / input_room**2)
        gains.append(np.linalg.solve(weights, b.T @ linalg.solve_continuous_are(a, b, np.diag(room**-2), weights)))

    index = problem.states.index(state)
    distances = np.linspace(0, 0.999 * room[index], STARTS + 1)
    offsets = np.zeros((len(gains), 2, STARTS, n))
    offsets[..., index] = np.outer([1, -1], distances[1:])

    def rates(offsets):
        return rig.plant.rates(centre + offsets, held - np.einsum("gmn,gskn->gskm", np.array(gains), offsets))

    is_safe = np.ones(offsets.shape[:-1], bool)
    for _ in range(round(SECONDS / STEP_S)):
        offsets = offsets + STEP_S * rates(offsets + STEP_S / 2 * rates(offsets))
        is_safe &= ((limits[:, 0] <= offsets) & (offsets <= limits[:, 1])).all(axis=-1)
        offsets[~is_safe] = 0
    is_safe &= np.abs(offsets[..., index]) < 0.2 * room[index]
    return distances[np.cumprod(is_safe.all(axis=1), axis=-1).sum(axis=-1).max()]


def linearization(plant, centre, held):
    """And the inputs that hold the true plant. The steps are wide enough for dry friction to count as mild damping."""
    point, n = np.append(centre, held), len(centre)
    steps = np.diag(np.where(point == 0, 0.1, 0.01 * np.abs(point)))
    ahead, behind = (plant.rates(*np.split(point + sign * steps, [n], axis=1)) for sign in (1, -1))
    a, b = np.split((ahead - behind).T / (2 * np.diag(steps)), [n], axis=1)
    return a, b, held - np.linalg.lstsq(b, plant.rates(centre, held))[0]
