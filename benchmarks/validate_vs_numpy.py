"""Times validate's simulation beside the same one vectorised in numpy.

numpy gets the best terms: the very same operations (Horner's rule, shared subexpressions), arrays allocated once,
and finished starts dropped. Both must reach the same outcome for every start.
"""

import dataclasses
import time

import numpy as np

import offline
import rigs
from hil.validation.attack import CLAIMS, settled_level, simulation, starting_states
from hil.validation.closed_loop import close_loop
from rigs.lanes import iterate
from rigs.program import Op
from rigs.tape import NUMPY_OPS

STARTS = 4096


def iterate_in_numpy(program, starts):
    ends, running, width = starts.copy(), np.arange(len(starts)), starts.shape[1]
    carried, results, registers = starts.T.copy(), list(program.results), None
    ufuncs = {**NUMPY_OPS, Op.LESS: np.less}
    while len(running):
        if registers is None:
            registers = np.repeat(np.array(program.registers)[:, None], len(running), axis=1)
            r, done = list(registers), np.zeros(len(running), bool)
        registers[:width] = carried
        for op, target, a, b, c in program.code:
            if op == Op.FMA:
                np.add(np.multiply(r[a], r[b], r[target]), r[c], r[target])
            elif op == Op.SELECT:
                r[target][:] = np.where(r[a], r[b], r[c])
            else:
                ufuncs[op](*(r[a], r[b])[: ufuncs[op].nin], out=r[target])
        carried = registers[results]
        fresh = (carried[0] != 0) & ~done
        ends[running[fresh]] = carried[:, fresh].T
        done |= fresh
        if done.mean() > 0.1:
            running, carried, registers = running[~done], carried[:, ~done], None
    return ends


def median_seconds(work, repeats):
    """On the wall's clock, and on the processor's; then the result."""
    times = []
    for _ in range(repeats):
        began = np.array([time.perf_counter(), time.process_time()])
        result = work()
        times.append([time.perf_counter(), time.process_time()] - began)
    return np.median(times, axis=0), result


def compare(certificate, rig, repeats=5):
    """The median seconds of Upright and of numpy."""
    loop = close_loop(certificate, rig)
    run = simulation(loop, CLAIMS, settled_level(loop))
    program, rows = run.program(), run.first_rows(starting_states(loop, STARTS, np.random.default_rng(0)))
    iterate(program, rows)
    ours_s, ours = median_seconds(lambda: iterate(program, rows), repeats)
    with np.errstate(all="ignore"):
        numpy_s, theirs = median_seconds(lambda: iterate_in_numpy(program, rows), repeats)
    assert np.array_equal(ours[:, 0], theirs[:, 0])
    return ours_s, numpy_s


if __name__ == "__main__":
    pendulum = rigs.load_rig("pendulum")
    sampled = offline.synthesize(pendulum.problem)
    for name, each in (("sampled", sampled), ("continuous", dataclasses.replace(sampled, sampling=None))):
        ours_s, numpy_s = compare(each, pendulum)
        for clock, ours, theirs in zip(("wall", "CPU"), 1e3 * ours_s, 1e3 * numpy_s, strict=True):
            print(f"pendulum, {name}, {clock} time: {ours:.1f} ms, numpy {theirs:.1f} ms, ratio {theirs / ours:.1f}")
