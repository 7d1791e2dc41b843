"""Confirms a slip with a whole fit, and says it in words and as lines of `[log]`."""

import json
import math
from collections.abc import Callable, Sequence

import numpy as np

from offline.errors import InputError
from offline.learning.diagnosis.unit_errors import guesses
from offline.learning.diagnosis.unit_errors.guesses import Guess, Reading
from offline.learning.diagnosis.unit_errors.screening import Ranked, rank_readings
from offline.learning.findings import Finding
from offline.learning.gp import rms
from offline.learning.regression.linearised import uncertain_equations
from offline.learning.result import Fit, equation_texts
from offline.log import Log
from offline.problems.log_table import LogColumn
from offline.problems.problem import Problem

Fitter = Callable[[Problem, Sequence[Log]], Fit]

_FEWEST_ROWS, _MOST_ROWS = 40, 20_000
_MOST_LOGS = 4
_MOST_TRIALS = 5
_ZEROS = {-math.pi: '"-pi"', math.pi: '"pi"', math.pi / 2: '"pi/2"', -math.pi / 2: '"-pi/2"'}


def name_slips(problem: Problem, logs: Sequence[Log], fitted: Fit | None, fitter: Fitter) -> list[Finding]:
    """A failed finding for each slip that explains what is amiss. `fitted` is None where no fit could be made."""
    if not _is_amiss(fitted, logs):
        return []
    found: dict[tuple[LogColumn, ...], Finding] = {}
    for log in sorted(logs, key=len, reverse=True)[:_MOST_LOGS]:
        if len(log) < _FEWEST_ROWS:
            continue
        alone = fitted if len(logs) == 1 else _attempt(problem, log, fitter)
        if _is_amiss(alone, [log]) and (slip := _explanation(problem, log, alone, fitter)):
            key = tuple(guess.entry for guess in slip[0].values())
            found.setdefault(key, Finding("slip", False, _message(problem, log, *slip)))
    return list(found.values())


def _is_amiss(fitted: Fit | None, logs: Sequence[Log]) -> bool:
    if fitted is None or fitted.refuted or fitted.reversals:
        return True
    # A rig's own logs, which know that their inputs are held, teach little whenever it keeps still.
    if any(not log.held_inputs for log in logs) and (fitted.untaught or not _taught_something(fitted)):
        return True
    return any(guesses.unsigned_bits(raw) >= 16 for log in logs for raw in guesses.raw_columns(log).values())


def _taught_something(fitted: Fit) -> bool:
    terms = [term for each in fitted.equations for term in each.terms]
    if any(term.deviation < 0.7 * term.prior_deviation for term in terms):
        return True
    return any(each.deviation < 0.9 * each.prior_deviation for each in fitted.parameters)  # a gauge keeps them wide


def _attempt(problem: Problem, log: Log, fitter: Fitter) -> Fit | None:
    if len(log) > _MOST_ROWS:
        moves = np.abs(np.diff(next(iter(log.states.values()))))
        travelled = np.cumsum(np.minimum(moves, 10 * moves.mean()))
        first = int(np.argmax(travelled[_MOST_ROWS - 1 :] - travelled[: len(travelled) - _MOST_ROWS + 1]))
        rows = slice(first, first + _MOST_ROWS)
        states, inputs = ({name: group[name][rows] for name in group} for group in (log.states, log.inputs))
        log = Log(log.time[rows], states, inputs, log.source, held_inputs=log.held_inputs)
    try:
        return fitter(problem, [log])
    except InputError:
        return None


def _explanation(problem: Problem, log: Log, before: Fit | None, fitter: Fitter) -> tuple[Reading, Fit] | None:
    """The simplest reading under which the log shows the believed machine, and the fit that it gives."""
    misfit, ranked = rank_readings(problem, log)
    is_absurd = before is None or bool(before.reversals)
    confirmed = []
    for option in ranked[:_MOST_TRIALS]:
        # A machine that is merely unlike its model must not be blamed on the log, so a slip has to explain much.
        is_far_better = misfit > 0.15 and option.misfit < 0.5 * misfit
        if option.misfit > 0.6 or option.rank > 1.5 * ranked[0].rank or not (is_far_better or is_absurd):
            continue
        after = _attempt(problem, guesses.reread(log, option.reading), fitter)
        if after is None or after.reversals or not _taught_something(after):
            continue
        # Where the fit fails even so, enough changes at once could have matched by chance.
        is_convincing = not after.refuted or ((is_far_better or before is None) and option.cost <= 5)
        if before and not (before.refuted or before.reversals):
            is_convincing = not after.refuted  # a fit that stands gives way only to another
        if is_convincing and option.strain < 2:
            confirmed.append((option, after))
    if not confirmed:
        return None
    option, after = min(confirmed, key=lambda pair: _preference(*pair))
    return option.reading, after


def _preference(option: Ranked, fitted: Fit) -> tuple[bool, float]:
    """A fit that stands, then one that leaves little of the motion unexplained with few changes."""
    shares = []
    for equation in fitted.equations:
        physical = (equation.data.states, equation.data.inputs)
        point = physical if physical[0].shape[1] == len(fitted.model.states) else (np.hstack(physical),)
        rate = rms(fitted.model.mean(*point)[:, fitted.model.states.index(equation.state)])
        shares.append(equation.residual / rate if rate else 1.0)
    return fitted.refuted, (float(np.mean(shares)) + 1e-3) * option.rank * 1.3**option.cost


def _message(problem: Problem, log: Log, reading: Reading, after: Fit) -> str:
    given = guesses.as_read(log)
    changed = [name for name in reading if reading[name].entry != given[name].entry]
    causes = [cause for name in changed for cause in _causes(name, given[name].entry, reading[name], problem)]
    if log.columns:
        fix = [f"Write this under [log] in {problem.source}:", *(f"  {_line(n, reading[n])}" for n in changed)]
    else:
        fix = ["Convert the log as follows:", *(f"  {_formula(name, reading[name].entry)}" for name in changed)]
    equations = equation_texts(after.model)
    learned = [equations[state] for state in uncertain_equations(after.model)]
    shown = "; ".join(equation for equation in learned if len(equation) < 160)
    outcome = "come far nearer to [model]" if after.refuted else "agree with [model]"
    return "\n".join(
        [
            f"{log.source} seems to be misread: {'; '.join(causes)}. {fix[0]}",
            *fix[1:],
            f"The data then {outcome}{': ' + shown if shown else ''}. If the log was read correctly, correct [model].",
        ]
    )


def _causes(name: str, old: LogColumn, guess: Guess, problem: Problem) -> list[str]:
    new, causes = guess.entry, []
    if new.signed_bits != old.signed_bits:
        causes.append(f"{name} is signed but stored unsigned, with -1 as {2**new.signed_bits - 1}")
    if abs(new.scale) != abs(old.scale):
        causes.append(f"{name} is in {_unit(name, guess)}")
    if new.scale * old.scale < 0:
        other = " (or the states have)" if name in problem.inputs else ""
        causes.append(f"{name} has the opposite sign{other}")
    turned = abs(math.remainder(new.offset - old.offset, math.tau))
    if math.isclose(turned, math.pi):
        place = "hangs" if new.offset else "is upright already"
        causes.append(f"gravity has the opposite sign, so the zero of {name} {place}")
    elif turned:
        causes.append(f"the zero of {name} is {math.degrees(turned):.0f} degrees from where it was taken to be")
    return causes


def _unit(name: str, guess: Guess) -> str:
    size = abs(guess.entry.scale)
    if name == "time":
        return guesses.TIME_UNITS[size]
    if guess.counts and guess.estimated:
        return f"counts, about {guess.counts} a turn (put in the encoder's own number)"
    if guess.counts:
        return f"counts, {guess.counts} a turn"
    if guess.estimated:
        return f"a unit of about {size:g}, if [model] is right (put in the true one)"
    if size in guesses.UNITS:
        return guesses.UNITS[size][1]
    return "SI units already" if size == 1 else "the unit of its position"


def _line(name: str, guess: Guess) -> str:
    entry = guess.entry
    parts = [entry.origin]
    if entry.signed_bits:
        parts.append(f"signed_bits = {entry.signed_bits}")
    if entry.scale != 1 and not (entry.rate_hz or entry.integrate):  # an integral takes the unit of its rate
        parts.append(f"scale = {_scale(entry.scale)}")
    if entry.offset:
        parts.append(f"offset = {_ZEROS.get(entry.offset, f'{entry.offset:.9g}')}")
    return f"{name if name.isascii() else json.dumps(name)} = {{ {', '.join(parts)} }}"


def _scale(scale: float) -> str:
    counts = math.tau / abs(scale)
    if abs(scale) in guesses.UNITS:
        text = guesses.UNITS[abs(scale)][0]
    elif counts > 1 and math.isclose(counts, round(counts), rel_tol=1e-12):
        text = f'"2*pi/{counts:.0f}"'
    else:
        text = f"{abs(scale):.9g}"
    if scale > 0:
        return text
    return f'"-{text[1:]}' if text.startswith('"') else f"-{text}"


def _formula(name: str, entry: LogColumn) -> str:
    value = name
    if entry.signed_bits:
        half = 2 ** (entry.signed_bits - 1)
        value = f"(({name} + {half}) % {2 * half} - {half})"
    if entry.scale != 1:
        value = f"{entry.scale:.9g} * {value}"
    if entry.offset:
        value += f" {'+' if entry.offset > 0 else '-'} {abs(entry.offset):.9g}"
    return f"{name} = {value}"
