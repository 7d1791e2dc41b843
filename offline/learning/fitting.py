"""`fit`: a problem and its logs in, a checked model out."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Sequence

import numpy as np

from offline.errors import InputError
from offline.learning.bench.measuring import measured
from offline.learning.diagnosis import contact_report, model_check, parameters, plausibility
from offline.learning.diagnosis.unit_errors import name_slips
from offline.learning.findings import Check
from offline.learning.regression.drifts import explain_widening
from offline.learning.regression.equation import Regression
from offline.learning.regression.identifiability import unidentified
from offline.learning.regression.linearised import linearised, parameters_in, rejoined
from offline.learning.regression.model_fit import fit_model
from offline.learning.regression.stacking import by_ellipsoid
from offline.learning.result import EquationFit, Fit, RegressionData, Stretch, Term
from offline.learning.sensed.fitting import fit_sensed
from offline.learning.sensed.instruments import is_sensed
from offline.learning.signals.contacts import find_stops, without_contact
from offline.learning.signals.disturbances import stretch_numbers
from offline.learning.signals.motion import Layout, Motion, Rest, Undefined, prepare
from offline.learning.signals.periodic import continue_periodically
from offline.learning.signals.velocity import UnitMismatch
from offline.log import Log
from offline.logfiles import read_log
from offline.problems.encoders import encoders
from offline.problems.equilibrium import balanced
from offline.problems.model import Model, Posterior
from offline.problems.problem import UNLIMITED, Problem
from offline.problems.problem_model import with_risk
from offline.runtime.threads import one_blas_thread

LogSource = Log | str | os.PathLike[str]


@one_blas_thread()
def fit(problem: Problem, logs: LogSource | Iterable[LogSource] = (), *, certificates: int = 1) -> Fit:
    """Learn the parameters and unknown terms from logs, given as `Log` values or files, and check the result.

    `certificates` is how many certificates share the risk `1 - confidence`. A prior that the data contradict raises
    nothing: the result says that it is `refuted`, and why.
    """
    if certificates < 1:
        raise InputError(f"fit: certificates is {certificates}. Give the number that share the risk, 1 or more.")
    if not isinstance(problem, Problem):
        raise InputError(f"fit: got a {type(problem).__name__} for the problem. Read a file with load_problem first.")
    given = list(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else [logs]
    read = [_as_log(log, problem) for log in given]
    if read and not problem.model.is_uncertain:
        raise InputError(
            f"{problem.source}: has no [unknown.STATE] table and no [tolerances], so a log can teach it nothing. Give "
            'each uncertain parameter a tolerance, such as "25%", or each uncertain equation `variances` or `terms`.'
        )
    if is_sensed(problem):
        return fit_sensed(problem, read, certificates)
    has_bounds = bool(problem.hardware and problem.inputs and not problem.synthesis.input_as_state)
    refit = functools.partial(_fit_as_read, certificates=certificates, rest=Rest.BOUNDED if has_bounds else Rest.WORST)
    try:
        fitted = refit(problem, read)
    except (UnitMismatch, Undefined) as error:
        slips = name_slips(problem, read, None, _fit_as_read)
        raise InputError("\n".join([str(error), *(slip.message for slip in slips)])) from None
    acted, fitted = measured(problem, read, fitted, refit)
    fitted = dataclasses.replace(fitted, _motions=())  # they are as large as the logs
    if not fitted.check.causes and (slips := name_slips(problem, acted, fitted, _fit_as_read)):
        # The other findings follow from the slip, and their advice to widen the prior would hide it.
        steps = [finding for finding in fitted.check.failures if finding.name == "step"]
        return dataclasses.replace(fitted, check=Check((*steps, *slips)))
    return fitted


def _fit_as_read(problem: Problem, read: Sequence[Log], certificates: int = 1, rest: Rest = Rest.WORST) -> Fit:
    estimated = [encoder.velocity for encoder in encoders(problem)]
    sensed = [problem.states.index(name) for name in problem.hardware.state_error] if problem.hardware else []
    layout = dataclasses.replace(Layout.of(problem.model, problem.angles, estimated, sensed), rest=rest)
    numbers = np.array([number for number, log in enumerate(read) if len(log) > 1], dtype=np.int64)
    motions: Sequence[Motion] = [prepare(read[number], layout) for number in numbers]
    model, notes = continue_periodically(layout, motions)
    model = with_risk(rejoined(model), problem.synthesis, certificates)
    stops = find_stops(motions, dataclasses.replace(layout, model=linearised(model)))
    motions = without_contact(motions, stops)
    limits = problem.limits_of((*problem.states, *problem.inputs))
    reach = np.abs(np.array(limits) - layout.centre[:, None]).max(axis=1)

    found = fit_model(problem, model, layout, motions, certificates, reach)
    layout, motions, learned = found.layout, found.motions, found.model
    findings = [parameters.check_weights(model, blocks) for blocks in by_ellipsoid(model, found.blocks)]
    unknowable = parameters.unidentified_weights(model, found) if model.deviations and found.blocks else []
    notes += [note for motion in motions for note in (*motion.log.notes, *motion.notes)]

    equations, aside, lacking = [], contact_report.stretches(stops, motions, layout), []
    for prior, posterior in zip(layout.model.unknown, found.posteriors, strict=True):
        state, regression = model.states[prior.state], next((each for _, each in found.regressions[prior.state]), None)
        data = _data(regression, posterior, layout)
        equations.append(
            _equation(state, prior, posterior, regression, dataclasses.replace(data, log=numbers[data.log]))
        )
        if regression:
            if not model.deviations:
                unknowable += unidentified(regression, layout, prior)
            if rest != Rest.BOUNDED or regression.unseen is None:  # else the bench's bounds judge what is left
                advice = model_check.lacking_advice(regression, problem, state)
                findings.append(model_check.check_kind(regression, data, layout.model, posterior, advice))
                lacking += [advice] if findings[-1].ok and advice else []
            findings += model_check.check_share(data, [motion.log.source for motion in motions], state)
            aside += _stretches(regression, data, motions, state)
            notes += explain_widening(prior, posterior, regression, state)
        elif read:
            unknowable.append(
                f"The logs hold too little unbroken motion to learn {state}' from, so its prior stands. "
                "Record a longer run in which the machine moves."
            )
    findings += [finding for motion in motions for finding in model_check.check_certain(motion, layout)]
    findings += [finding for motion in motions for finding in plausibility.check_step(motion.log, model)]
    if read:
        learned = balanced(learned, problem.solved_inputs, (*limits, *[UNLIMITED] * len(model.inputs)))
    reversals = plausibility.reversals(learned, model)
    told = parameters.told_names(model, found) if model.deviations else []
    view = dataclasses.replace(layout.model, unknown=tuple(found.posteriors))
    untaught = plausibility.untaught(view, equations, told) if read else []
    return Fit(
        model=learned,
        equations=tuple(_without_parameters(equation, model) for equation in equations),
        check=Check(tuple(findings)),
        set_aside=tuple(aside),
        unidentified=tuple(dict.fromkeys(unknowable)),
        trusted_limits=contact_report.limits(stops, problem, layout),
        notes=(*notes, *contact_report.notes(stops, motions, layout), *lacking, *reversals),
        reversals=tuple(reversals),
        untaught=tuple(untaught),
        parameters=parameters.learned_parameters(model, found) if model.deviations else (),
        slopes=parameters.learned_slopes(model, learned) if model.deviations and found.blocks else (),
        hints=tuple(lacking),
        _prior=model,
        _blocks=tuple(found.blocks),
        _motions=tuple(motions),
        _layout=layout,
    )


def _without_parameters(equation: EquationFit, model: Model) -> EquationFit:
    """The parameters belong to no one equation, and are listed apart."""
    count = len(parameters_in(model, model.states.index(equation.state)))
    return dataclasses.replace(equation, terms=equation.terms[count:])


def _as_log(log: object, problem: Problem) -> Log:
    if isinstance(log, str | os.PathLike):
        return read_log(log, problem)
    if not isinstance(log, Log):
        raise InputError(
            f"fit: got a {type(log).__name__} for a log. Give a file's path, or Log(time, states, inputs)."
        )
    return log


def _data(regression: Regression | None, posterior: Posterior, layout: Layout) -> RegressionData:
    count, inputs = len(layout.states), len(layout.model.inputs)
    if regression is None:
        none = np.zeros(0)
        return RegressionData(
            none.astype(np.int64), none, np.zeros((0, count)), np.zeros((0, inputs)), none, none, none, none > 0
        )
    rows, windows = regression.rows, regression.rows.windows
    places = windows.average(lambda at: at[:, : count + inputs])
    for angle in layout.angles:  # a plain average would put a window across the wrap at the origin
        centre = layout.centre[angle]
        places[:, angle] = centre + np.angle(windows.average(lambda at: np.exp(1j * (at[:, angle] - centre))))  # noqa: B023
    band = windows.average(lambda at: np.linalg.norm(posterior.feature_values(at) @ posterior.factor, axis=-1))
    return RegressionData(
        log=windows.log,
        time=(windows.start + windows.end) / 2,
        states=places[:, :count],
        inputs=places[:, count:],
        target=rows.targets,
        predicted=rows.features @ posterior.mean,
        band=posterior.eta * band,
        used=regression.kept,
    )


def _equation(
    state: str, prior: Posterior, posterior: Posterior, regression: Regression | None, data: RegressionData
) -> EquationFit:
    columns = (posterior.mean, np.linalg.norm(posterior.factor, axis=1), np.diag(prior.factor))
    terms = tuple(map(Term, prior.names, *(column.tolist() for column in columns)))
    if regression is None:
        return EquationFit(state, terms, prior.eta, prior.noise_variance, 0.0, 0.0, data)
    seconds = float(np.median(regression.rows.windows.end - regression.rows.windows.start))
    return EquationFit(
        state, terms, prior.eta, posterior.noise_variance, regression.residual, seconds, data, regression
    )


def _stretches(regression: Regression, data: RegressionData, motions: Sequence[Motion], state: str) -> list[Stretch]:
    windows, errors = regression.rows.windows, np.abs(data.target - data.predicted)
    aside = np.flatnonzero(~data.used)
    groups = np.split(aside, np.flatnonzero(np.diff(stretch_numbers(windows, ~data.used)[aside])) + 1)
    return [
        Stretch(
            motions[windows.log[group[0]]].log.source,
            float(windows.start[group[0]]),
            float(windows.end[group[-1]]),
            f"disturbed: {state}' is off by up to {errors[group].max():.2g}, and usually by {regression.residual:.2g}",
        )
        for group in groups
        if group.size
    ]
