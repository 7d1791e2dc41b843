"""Runs a register program on many starts at once: each operation is one SIMD loop, and each core takes a share."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from offline.jit import compiled
from offline.polynomial import Array
from rigs.program import Op, Program

LANES = 64  # enough to pay for decoding a row, and few enough that the registers stay in the first cache
_STARTS_IN_A_JOB = 1024

_ADD, _SUB, _MUL, _DIV, _FMA, _MIN, _MAX, _ABS, _SIN, _COS, _SQRT, _POW = map(int, list(Op)[: Op.TAN])
_TAN, _TANH, _EXP, _LOG, _ATAN, _ATAN2, _ASIN, _ACOS, _SINH, _COSH, _ROUND, _LESS, _SELECT = map(
    int, list(Op)[Op.TAN :]
)
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, 0, -1))  # to 3e-16 within +-pi/2
_PI_REST = 1.2246467991473532e-16  # what math.pi lacks


def iterate(program: Program, starts: Array) -> Array:
    """Feeds the program's results back as its arguments until the first of them is not zero.

    Returns the last results for each row of `starts`. The program must see to it that this ends.
    """
    code = np.array(program.code, dtype=np.uint32).reshape(-1, 5)
    registers, results = np.array(program.registers), np.array(program.results, dtype=np.uint32)
    rows = np.array(starts, dtype=float, order="C")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = max(min(cores, len(rows) // LANES), len(rows) // _STARTS_IN_A_JOB, 1)
    # Neighbouring starts cost alike, so they are dealt out in turn.
    jobs = [np.ascontiguousarray(rows[k::count]) for k in range(count)]
    pool = ThreadPoolExecutor(cores)
    try:
        list(pool.map(lambda job: _iterate(code, registers, results, job), jobs))
    finally:
        pool.shutdown(cancel_futures=True)
    for k, job in enumerate(jobs):
        rows[k::count] = job
    return rows


@compiled
def _iterate(code: NDArray[np.uint32], registers: Array, results: NDArray[np.uint32], rows: Array) -> None:
    if len(rows) == 0:
        return
    width = len(results)
    # Rows that start on a cache line load twice as fast.
    space = np.empty((len(registers) + width) * LANES + 8)
    skip = (8 - np.int64(space.ctypes.data) // 8 % 8) % 8
    r = space[skip : skip + (len(registers) + width) * LANES]
    carried = r[len(registers) * LANES :]
    serving = np.full(LANES, -1)
    for lane in range(LANES):
        for k in range(len(registers)):
            r[k * LANES + lane] = rows[0, k] if k < width else registers[k]
    waiting, running = 0, 0
    while True:
        for lane in range(LANES):
            if serving[lane] >= 0 and r[lane] != 0:
                for k in range(width):
                    rows[serving[lane], k] = r[k * LANES + lane]
                serving[lane], running = -1, running - 1
            if serving[lane] < 0:  # with no start left it repeats the first, so that no slow NaN or denormal lingers
                for k in range(width):
                    r[k * LANES + lane] = rows[waiting if waiting < len(rows) else 0, k]
                if waiting < len(rows):
                    serving[lane], waiting, running = waiting, waiting + 1, running + 1
        if not running:
            return
        _run(code, r)
        for k in range(width):
            source, target = np.uint64(results[k] * LANES), np.uint64(k * LANES)
            for i in range(LANES):
                carried[target + np.uint64(i)] = r[source + np.uint64(i)]
        for i in range(width * LANES):
            r[i] = carried[i]


@compiled(fastmath={"contract"}, inline="always")
def _sine(x: float, quarter_turns: float) -> float:
    """sin(x + quarter_turns * pi/2), without the call into libm that would stop the loop from being vectorised."""
    half_turns = np.rint(x * (1 / math.pi) + 0.5 * quarter_turns)
    shift = half_turns - 0.5 * quarter_turns
    y = x - shift * math.pi - shift * _PI_REST
    y *= 1 - 2 * abs(half_turns - 2 * np.rint(0.5 * half_turns))
    z, s = y * y, _SINE_SERIES
    series = (((((((s[0] * z + s[1]) * z + s[2]) * z + s[3]) * z + s[4]) * z + s[5]) * z + s[6]) * z + s[7]) * z + s[8]
    return y + y * z * series


@compiled(fastmath={"contract"})
def _run(code: NDArray[np.uint32], r: Array) -> None:
    # Unsigned indices spare each access the test for a negative one.
    lanes = np.uint64(LANES)
    for row in range(len(code)):
        op = code[row, 0]
        t, a, b, c = code[row, 1] * lanes, code[row, 2] * lanes, code[row, 3] * lanes, code[row, 4] * lanes
        if op == _FMA:
            for i in range(lanes):
                r[t + i] = r[a + i] * r[b + i] + r[c + i]
        elif op == _MUL:
            for i in range(lanes):
                r[t + i] = r[a + i] * r[b + i]
        elif op == _ADD:
            for i in range(lanes):
                r[t + i] = r[a + i] + r[b + i]
        elif op == _SUB:
            for i in range(lanes):
                r[t + i] = r[a + i] - r[b + i]
        elif op == _DIV:
            for i in range(lanes):
                r[t + i] = r[a + i] / r[b + i]
        elif op == _MIN:
            for i in range(lanes):
                x, y = r[a + i], r[b + i]
                r[t + i] = y if y < x else x
        elif op == _MAX:
            for i in range(lanes):
                x, y = r[a + i], r[b + i]
                r[t + i] = y if y > x else x
        elif op == _LESS:
            for i in range(lanes):
                r[t + i] = 1.0 if r[a + i] < r[b + i] else 0.0
        elif op == _SELECT:
            for i in range(lanes):
                x, y = r[b + i], r[c + i]
                r[t + i] = x if r[a + i] != 0 else y
        elif op == _ABS:
            for i in range(lanes):
                r[t + i] = abs(r[a + i])
        elif op == _ROUND:
            for i in range(lanes):
                r[t + i] = np.rint(r[a + i])
        elif op == _SQRT:
            for i in range(lanes):
                r[t + i] = np.sqrt(r[a + i])
        elif op in (_SIN, _COS):
            quarter_turns = 1.0 if op == _COS else 0.0
            for i in range(lanes):
                r[t + i] = _sine(r[a + i], quarter_turns)
        else:
            for i in range(lanes):
                r[t + i] = _from_libm(op, r[a + i], r[b + i])


@compiled
def _from_libm(op: int, a: float, b: float) -> float:
    if op == _POW:
        return np.power(a, b)
    if op == _TAN:
        return np.tan(a)
    if op == _TANH:
        return np.tanh(a)
    if op == _EXP:
        return np.exp(a)
    if op == _LOG:
        return np.log(a)
    if op == _ATAN:
        return np.arctan(a)
    if op == _ATAN2:
        return np.arctan2(a, b)
    if op == _ASIN:
        return np.arcsin(a)
    if op == _ACOS:
        return np.arccos(a)
    return np.sinh(a) if op == _SINH else np.cosh(a)
