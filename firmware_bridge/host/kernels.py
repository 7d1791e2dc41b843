"""One tick of a bundle, compiled by numba.

This is upright_evaluate.c, upright_explore.c and `upright_guard` over again, which explain it: the same float32
arithmetic in the same order, so that host and rig agree to the bit. `floats` and `halves` are views of the bundle,
`work` is scratch, and `plan` holds the bundle's sizes and the explorer's state.
Offsets stand in for slices, which cost time here.
"""

from typing import Any

import numpy as np
from numba import types

from firmware_bridge.bundles.layout import HEADER, MAX_NODES, MAX_NONLINEAR_TERMS, MONOMIAL_BYTES, RECOVERY, RECOVERY_AT
from offline.runtime.jit import compiled

Buffer = Any  # numba's arrays and scalars, whose float32 arithmetic mypy cannot follow
f32: Any = np.float32

SOLVE_SYMBOL = "upright_host_solve"
_solve: Any = types.ExternalFunction(SOLVE_SYMBOL, types.int32(types.uintp, types.int32))


def _words(*names: str, record: np.dtype = HEADER, at: int = 0) -> list[int]:
    fields: Any = record.fields
    return [(at + fields[name][1]) // 4 for name in names]


# In `floats`.
SCALE, INPUT_LOW, INPUT_HIGH, SPAN = _words("scale", "input_low", "input_high", "span")
BOX_LOW, BOX_HIGH, HANDOVER, DITHER = _words("box_low", "box_high", "handover_level", "dither")
BARRIER_LEVEL, BARRIER_RATE, PAPER_GAIN = _words("barrier_level", "barrier_rate", "paper_gain")
LIMIT_LOW, LIMIT_HIGH, TRIP = _words("limit_low", "limit_high", "trip_level")
BAND, CALM = _words("band", "calm_level", record=RECOVERY, at=RECOVERY_AT)

# In `plan`.
VARIABLES, INPUTS, ATOMS, EQUATIONS, NODES, HOLD_NODES, LYAPUNOV_TERMS, CONTROLLER_TERMS, MOVES = range(9)
DITHER_TICKS, PAPER, LEAVES, GUARD_TRIES, ANGLES, NONLINEAR_TERMS, BANDED, WIDENS, STEP_AT = range(9, 18)
PRODUCTS_AT, LYAPUNOV_AT, CONTROLLER_AT, ATOMS_AT, EQUATIONS_AT, MOVES_AT = range(18, 24)
EXPLORES, VENTURED, RANDOM, MOVE, SEGMENT, SEGMENT_AGE, DITHER_LEFT = range(24, 31)
PLAN_SIZE = DITHER_LEFT + 3

# In `work`, after the nodes' values. DESIRE to BOUND is an upright_qp.
ADJOINT, GRADIENT, GAIN, WEIGHT, PART, SLOPE, INPUT_VARIANCE, WORST_RISE = (
    2 * MAX_NODES + offset for offset in (-MAX_NODES, 0, 11, 44, 48, 52, 55, 58)
)
DESIRE, ROW, LOW, HIGH, ANSWER, BOUND = range(WORST_RISE + 1, WORST_RISE + 17, 3)
DITHERS, SHARE = BOUND + 1, BOUND + 4
HELD, WANTED, OWN, TRIED, EQUILIBRIUM = range(SHARE + 1, SHARE + 14, 3)
POINT, NEXT, MONOMIALS = range(EQUILIBRIUM + 11, EQUILIBRIUM + 40, 14)
WORK_SIZE = MONOMIALS + MAX_NONLINEAR_TERMS

# All of a controller's memory is one array of 64-bit words, as each argument of a call from Python costs time.
INPUTS_AT, WORK_AT = PLAN_SIZE, PLAN_SIZE + 3
BUNDLE_AT = WORK_AT + (WORK_SIZE + 1) // 2

CERTIFIED, EXPLORER, GUARD, DOUBT = 1, 2, 3, 4  # protocol.Actor
ZERO, ONE, HALF_PI, LARGEST_DESIRE = f32(0), f32(1), f32(1.57079637), f32(4)
PI, TURN, HALF = f32(3.14159274), f32(6.28318548), f32(0.5)
ROUGH_AIM, FINE_AIM, FEW_TRIES, NEAR_ENOUGH, LEAST_STRIDE = f32(0.995), f32(0.9999), 3, f32(5e-5), f32(0.02)

# Nothing here allocates, and counting references would take most of the tick.
kernel = compiled(_nrt=False, nogil=False)


@kernel
def clamp(x: Buffer, low: Buffer, high: Buffer) -> Buffer:
    return low if x < low else high if x > high else x


@kernel
def multiply(halves: Buffer, plan: Buffer, work: Buffer, start: int, stop: int) -> None:
    for node in range(start, stop):
        pair = 2 * (plan[PRODUCTS_AT] + node - plan[LEAVES])
        work[node] = work[halves[pair]] * work[halves[pair + 1]]


@kernel
def dot(floats: Buffer, at: int, work: Buffer, start: int, stop: int) -> Buffer:
    total = ZERO
    for k in range(start, stop):
        total += floats[at + k] * work[k]
    return total


@kernel
def draw(plan: Buffer) -> Buffer:
    x = plan[RANDOM] = (plan[RANDOM] + 0x9E3779B9) & 0xFFFFFFFF
    x = ((x ^ x >> 16) * 0x85EBCA6B) & 0xFFFFFFFF
    x = ((x ^ x >> 13) * 0xC2B2AE35) & 0xFFFFFFFF
    return x ^ x >> 16


@kernel
def present_move(plan: Buffer) -> Buffer:
    return 2 * plan[MOVES_AT] + plan[MOVE] * (2 + 8 * plan[INPUTS])


@kernel
def present_push(halves: Buffer, plan: Buffer, j: int) -> Buffer:
    return f32(halves[present_move(plan) + 2 + plan[SEGMENT] * plan[INPUTS] + j] - 32768) * f32(1 / 2048)


@kernel
def advance(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer) -> None:
    plan[SEGMENT_AGE] += 1
    if plan[SEGMENT_AGE] > halves[present_move(plan)]:
        plan[SEGMENT_AGE], plan[SEGMENT] = 1, (plan[SEGMENT] + 1) % 8
        if plan[SEGMENT] == 0:
            plan[MOVE] = (plan[MOVE] + 1) % plan[MOVES]
    for j in range(plan[INPUTS]):
        if plan[DITHER_LEFT + j] == 0:
            bits = draw(plan)
            work[DITHERS + j] = floats[DITHER] if bits & 1 else -floats[DITHER]
            plan[DITHER_LEFT + j] = plan[DITHER_TICKS] + (bits >> 1) % (2 * plan[DITHER_TICKS])
        plan[DITHER_LEFT + j] -= 1


@kernel
def sine(x: Buffer) -> Buffer:
    if not abs(x) < f32(1e6):
        return ZERO
    half_turns = int(x * f32(0.318309873) + f32(-0.5 if x < 0 else 0.5))
    r = x - f32(half_turns) * f32(3.14159274)
    s = r * r
    series = f32(2.75573188e-6) + s * f32(-2.50521079e-8)
    series = f32(-1.98412701e-4) + s * series
    series = f32(8.33333377e-3) + s * series
    series = f32(-0.166666672) + s * series
    y = r + r * s * series
    return -y if half_turns & 1 else y


@kernel
def atom(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer, index: int, derive: bool) -> Buffer:
    at = plan[ATOMS_AT] + index * (1 + plan[VARIABLES])
    x = dot(floats, at, work, 1, 1 + plan[VARIABLES])
    if halves[2 * at] == 0:
        return sine(x + HALF_PI if derive else x)
    if halves[2 * at] == 1:
        return sine(-x if derive else x + HALF_PI)
    return ZERO if derive or x == 0 else ONE if x > 0 else -ONE


@kernel
def pull_back(halves: Buffer, plan: Buffer, work: Buffer, top: int) -> None:
    for node in range(top - 1, plan[LEAVES] - 1, -1):
        pair = 2 * (plan[PRODUCTS_AT] + node - plan[LEAVES])
        a, b, adjoint = halves[pair], halves[pair + 1], work[ADJOINT + node]
        work[ADJOINT + a] += adjoint * work[b]
        work[ADJOINT + b] += adjoint * work[a]


@kernel
def project(floats: Buffer, halves: Buffer, work: Buffer, row: int, head: int, inputs: int) -> Buffer:
    total, start = ZERO, 0
    for j in range(inputs + 1):
        part, stop = ZERO, int(halves[head + 2 + j])
        for k in range(start, stop):
            part += floats[row + k] * work[halves[head + 8 + k]]
        work[PART + j], start = part, stop
        total += part * work[WEIGHT + j]
    return total


@kernel
def add_equation(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer, at: int) -> Buffer:
    head, inputs = 2 * at, plan[INPUTS]
    state, rank, terms = halves[head], halves[head + 1], halves[head + 2 + inputs]
    row, gradient = at + 4 + (terms + 1) // 2, work[GRADIENT + state]
    work[WORST_RISE] += gradient * project(floats, halves, work, row, head, inputs)
    for j in range(inputs):
        work[GAIN + 3 * state + j], work[INPUT_VARIANCE + j] = work[PART + 1 + j], ZERO
        work[ROW + j] += gradient * work[PART + 1 + j]
    variance = ZERO
    for _ in range(rank):
        row += terms
        spread = project(floats, halves, work, row, head, inputs)
        variance += spread * spread
        for j in range(inputs):
            work[INPUT_VARIANCE + j] += work[PART + 1 + j] * work[PART + 1 + j]
        for j in range(inputs + 1 if plan[PAPER] else 0):
            seed = spread * work[WEIGHT + j]
            for k in range(halves[head + 1 + j] if j else 0, halves[head + 2 + j]):
                work[ADJOINT + halves[head + 8 + k]] += seed * floats[row + k]
    work[WORST_RISE] += abs(gradient) * (np.sqrt(variance) + floats[at + 3])
    for j in range(inputs):
        work[SLOPE + j] += abs(gradient) * np.sqrt(work[INPUT_VARIANCE + j])
    return row + terms


@kernel
def look_ahead(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer) -> None:
    for k in range(plan[NODES]):
        work[ADJOINT + k] = floats[plan[LYAPUNOV_AT] + k] if k < plan[LYAPUNOV_TERMS] else ZERO
    pull_back(halves, plan, work, plan[LYAPUNOV_TERMS])
    for i in range(plan[VARIABLES]):
        work[GRADIENT + i] = work[ADJOINT + 1 + i]
    for a in range(plan[ATOMS]):
        work[1 + plan[VARIABLES] + a] = atom(floats, halves, plan, work, a, False)
    multiply(halves, plan, work, plan[HOLD_NODES], plan[NODES])
    for k in range(plan[NODES] if plan[PAPER] else 0):
        work[ADJOINT + k] = ZERO
    at = plan[EQUATIONS_AT]
    for _ in range(plan[EQUATIONS]):
        at = add_equation(floats, halves, plan, work, at)


@kernel
def desire_variance(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer) -> None:
    variables, largest = plan[VARIABLES], LARGEST_DESIRE
    pull_back(halves, plan, work, plan[NODES])
    for a in range(plan[ATOMS]):
        chain = work[ADJOINT + 1 + variables + a] * atom(floats, halves, plan, work, a, True)
        for i in range(1, variables + 1):
            work[ADJOINT + i] += chain * floats[plan[ATOMS_AT] + a * (1 + variables) + i]
    for j in range(plan[INPUTS]):
        total = ZERO
        for i in range(variables):
            total += work[ADJOINT + 1 + i] * work[GAIN + 3 * i + j]
        work[DESIRE + j] = floats[PAPER_GAIN] * total
        largest = max(largest, abs(work[DESIRE + j]))
    for j in range(plan[INPUTS]):
        work[DESIRE + j] = work[DESIRE + j] * (LARGEST_DESIRE / largest) - work[WEIGHT + 1 + j]


@kernel
def explore(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer, inputs: Buffer) -> bool:
    for k in range(GRADIENT, DITHERS):
        work[k] = ZERO
    work[WEIGHT] = ONE
    for j in range(plan[INPUTS]):
        offset = f32(inputs[j]) - work[HELD + j]
        certified = clamp(offset / floats[SPAN + j], floats[BOX_LOW + j], floats[BOX_HIGH + j])
        work[WEIGHT + 1 + j] = certified
        work[LOW + j], work[HIGH + j] = floats[BOX_LOW + j] - certified, floats[BOX_HIGH + j] - certified
    look_ahead(floats, halves, plan, work)
    if plan[PAPER]:
        desire_variance(floats, halves, plan, work)
        work[BOUND] = -work[WORST_RISE]
    else:
        fade = clamp(ONE - f32(2) * work[SHARE] / floats[BARRIER_LEVEL], ZERO, ONE)
        for j in range(plan[INPUTS]):
            move = present_push(halves, plan, j)
            work[DESIRE + j] = clamp(move, work[LOW + j], work[HIGH + j]) + fade * work[DITHERS + j]
        work[BOUND] = floats[BARRIER_RATE] * (floats[BARRIER_LEVEL] - work[SHARE]) - work[WORST_RISE]
    for j in range(plan[INPUTS]):
        if work[SLOPE + j] != 0:
            rises = work[DESIRE + j] >= 0
            work[ROW + j] += work[SLOPE + j] if rises else -work[SLOPE + j]
            work[(LOW if rises else HIGH) + j] = ZERO
    if not _solve(np.uintp(work.ctypes.data + 4 * DESIRE), np.int32(plan[INPUTS])):
        return False
    for j in range(plan[INPUTS]):
        u = work[HELD + j] + (work[WEIGHT + 1 + j] + work[ANSWER + j]) * floats[SPAN + j]
        work[WANTED + j] = clamp(u, floats[INPUT_LOW + j], floats[INPUT_HIGH + j])
    return True


@kernel
def level_share(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer, point: int) -> Buffer:
    work[0] = ONE
    for i in range(1, plan[LEAVES]):
        work[i] = work[point + i - 1] * floats[SCALE + i - 1] if i <= plan[VARIABLES] else ZERO
    multiply(halves, plan, work, plan[LEAVES], plan[HOLD_NODES])
    return dot(floats, plan[LYAPUNOV_AT], work, 0, plan[LYAPUNOV_TERMS])


@kernel
def byte(halves: Buffer, at: int) -> int:
    return int(halves[at // 2]) >> 8 * (at % 2) & 255


@kernel
def predict(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer) -> None:
    """From POINT under the input TRIED to NEXT."""
    n, width, terms = plan[VARIABLES], plan[VARIABLES] + plan[INPUTS], plan[NONLINEAR_TERMS]
    for j in range(plan[INPUTS]):
        work[POINT + n + j] = work[TRIED + j] - work[HELD + j]
    for k in range(terms):
        at, product = 4 * (plan[STEP_AT] + n * (width + n)) + k * MONOMIAL_BYTES, ONE
        for factor in range(byte(halves, at), 0, -1):
            product *= work[POINT + byte(halves, at + factor)]
        work[MONOMIALS + k] = product
    for i in range(n):
        change = dot(floats, plan[STEP_AT] + i * width - POINT, work, POINT, POINT + width)
        change += dot(floats, plan[PRODUCTS_AT] - (n - i) * terms - MONOMIALS, work, MONOMIALS, MONOMIALS + terms)
        work[NEXT + i] = work[POINT + i] + change


@kernel
def within_limits(floats: Buffer, j: int, u: Buffer) -> Buffer:
    return clamp(u, floats[INPUT_LOW + j], floats[INPUT_HIGH + j])


@kernel
def explore_band(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer, inputs: Buffer) -> None:
    for j in range(plan[INPUTS]):
        own, band = f32(inputs[j]), floats[BAND + j]
        wanted = own + band * (present_push(halves, plan, j) + work[DITHERS + j])
        inputs[j] = within_limits(floats, j, clamp(wanted, own - band, own + band))


@kernel
def guard(floats: Buffer, halves: Buffer, plan: Buffer, work: Buffer, inputs: Buffer) -> bool:
    for j in range(plan[INPUTS]):
        work[OWN + j] = inputs[j]
        work[TRIED + j] = work[WANTED + j] = within_limits(floats, j, work[WANTED + j])
    way, safe, unsafe, passed, last_passed = ONE, ZERO, ONE, False, False
    aim = (FINE_AIM if plan[GUARD_TRIES] > FEW_TRIES else ROUGH_AIM) * np.sqrt(floats[HANDOVER])
    short_by, over_by = aim - np.sqrt(abs(work[SHARE])), ZERO
    for tries in range(plan[GUARD_TRIES]):
        predict(floats, halves, plan, work)
        share = abs(level_share(floats, halves, plan, work, NEXT))
        if share <= floats[HANDOVER]:
            for j in range(plan[INPUTS]):
                inputs[j] = work[TRIED + j]
            short_by = aim - np.sqrt(share)
            if tries == 0 or short_by <= NEAR_ENOUGH * aim:
                return True
            if last_passed:
                over_by *= HALF
            passed, last_passed, safe = True, True, way
        else:
            over_by = np.sqrt(share) - aim
            if tries and not last_passed:
                short_by *= HALF
            last_passed, unsafe = False, way
        stride = short_by / (short_by + over_by)
        if not np.isfinite(stride):
            break
        way = safe + clamp(stride, LEAST_STRIDE, ONE) * (unsafe - safe)
        for j in range(plan[INPUTS]):
            work[TRIED + j] = within_limits(floats, j, work[OWN + j] + way * (work[WANTED + j] - work[OWN + j]))
    return passed


@kernel
def wrap(angle: Buffer) -> Buffer:
    if -PI < angle <= PI or not abs(angle) < f32(1e9):
        return angle
    angle -= TURN * f32(int(angle / TURN))
    return angle - TURN if angle > PI else angle + TURN if angle <= -PI else angle


@kernel
def tick(plan: Buffer, state: Buffer) -> int:
    """Sets the inputs and `work[SHARE]`. Returns who chose the inputs, or 0 for a state of the wrong size."""
    if len(state) != plan[VARIABLES]:
        return 0
    inputs, work = plan[INPUTS_AT:WORK_AT].view(np.float64), plan[WORK_AT:BUNDLE_AT].view(np.float32)
    floats, halves = plan[BUNDLE_AT:].view(np.float32), plan[BUNDLE_AT:].view(np.uint16)
    for i in range(plan[VARIABLES]):
        offset = f32(state[i]) - work[EQUILIBRIUM + i]
        work[POINT + i] = wrap(offset) if plan[ANGLES] >> i & 1 else offset
    work[SHARE] = level_share(floats, halves, plan, work, POINT)
    low, high = (LIMIT_LOW, LIMIT_HIGH) if plan[WIDENS] and work[SHARE] > floats[TRIP] else (INPUT_LOW, INPUT_HIGH)
    for j in range(plan[INPUTS]):
        row = plan[CONTROLLER_AT] + j * plan[CONTROLLER_TERMS]
        u = work[HELD + j] + dot(floats, row, work, 0, plan[CONTROLLER_TERMS])
        work[SHARE] += u - u
        inputs[j] = clamp(u, floats[low + j], floats[high + j]) if np.isfinite(u) else ZERO
    if not plan[EXPLORES]:
        return CERTIFIED
    advance(floats, halves, plan, work)
    plan[VENTURED] = abs(work[SHARE]) <= floats[CALM if plan[BANDED] and plan[VENTURED] else HANDOVER]
    if not plan[VENTURED]:
        return GUARD
    if plan[BANDED]:
        explore_band(floats, halves, plan, work, inputs)
        return EXPLORER
    if not explore(floats, halves, plan, work, inputs):
        return DOUBT
    if plan[GUARD_TRIES]:
        return EXPLORER if guard(floats, halves, plan, work, inputs) else GUARD
    for j in range(plan[INPUTS]):
        inputs[j] = work[WANTED + j]
    return EXPLORER
