"""The fit to logs of readings, and the check of such a log against a certificate."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from offline.certificate import Certificate
from offline.learning.diagnosis import plausibility
from offline.learning.diagnosis.parameters import learned_slopes, values_of
from offline.learning.findings import Check, Finding
from offline.learning.result import Fit, Parameter, Stretch
from offline.learning.sensed.bounding import enclosure, in_blocks, settled, strain
from offline.learning.sensed.instruments import Instruments
from offline.learning.sensed.linear import ARITHMETIC, START, Guess, Undefined
from offline.learning.sensed.pieces import cut
from offline.learning.sensed.plants import Plants
from offline.learning.sensed.smoother import Linear
from offline.log import Log
from offline.problems.changes import narrower_prior
from offline.problems.equilibrium import balanced
from offline.problems.model import Deviations, Model, Posterior
from offline.problems.problem import UNLIMITED, Problem
from offline.problems.problem_model import with_risk

_MOST_STRAIN = 1.25  # leaves room for linearising
_MOST_ASIDE = 0.25  # of the pieces
_WIDER = 10.0  # times the prior: if that explains the logs, the prior is to blame
_IDENTIFIED = 0.7  # of the prior's deviation
_NOISE_DEVIATIONS = 7.0
_FEWEST_BLOCKS = 16  # in a piece: the energy of fewer means is too unsure to gain by
_UNDEFINED = (
    "The equations or the sensors have no value along the motion that the readings show. Check each reading's unit, "
    "sign and zero."
)


def fit_sensed(problem: Problem, logs: Sequence[Log], certificates: int) -> Fit:
    prior, instruments = with_risk(problem.model, problem.synthesis, certificates), Instruments.of_problem(problem)
    learned, aside, notes = prior, list[Stretch](), [note for log in logs for note in log.notes]
    findings = [finding for log in logs if len(log) > 1 for finding in plausibility.check_step(log, prior)]
    pieces, unidentified = None if findings else cut(logs, instruments, prior), []
    if pieces:
        try:
            guess, linear, aside = _without_mishaps(Guess.first(Plants(prior), instruments, pieces), logs)
            findings.append(_judge(guess.plants, linear))
            if findings[-1].ok:
                learned = guess.plants.narrowed(*enclosure(guess, linear, _block(guess, linear)))
        except Undefined:
            findings.append(Finding("slip", False, _UNDEFINED))
        limits = problem.limits_of((*problem.states, *problem.inputs))
        learned = balanced(learned, problem.solved_inputs, (*limits, *[UNLIMITED] * len(prior.inputs)))
    elif logs:
        unidentified.append("The logs hold too little unbroken motion to learn from, so the prior stands.")
    parameters = _parameters(prior, learned)
    if pieces and (vague := [each.name for each in parameters if not each.identified]):
        unidentified.append(
            f"The logs say little about {', '.join(vague)}: errors of the stated size could hide a change there, so "
            "the prior still decides. Larger motions tell more, and longer logs do not."
        )
    return Fit(
        model=learned,
        equations=(),
        check=Check(tuple(findings)),
        set_aside=tuple(aside),
        unidentified=tuple(unidentified),
        notes=tuple(notes),
        parameters=parameters,
        slopes=learned_slopes(prior, learned) if pieces and prior.deviations else (),
        _prior=prior,
    )


def widened(problem: Problem, fitted: Fit) -> Problem:
    """With twice the doubt, if the prior is what the logs refute."""
    is_narrow = any(finding.name == "prior" for finding in fitted.check.failures)
    return narrower_prior(problem, problem.model, 1 / 2).problem if is_narrow else problem


def check_motion(certificate: Certificate, log: Log) -> list[Finding]:
    """Whether some plant of the certificate, with errors within its bounds, gives each piece of the log."""
    instruments = Instruments.of_certificate(certificate)
    if not (pieces := cut([log], instruments, certificate.model)):
        return []
    try:
        found = strain(settled(Guess.first(Plants(certificate.model), instruments, pieces))[1], apart=True)
    except Undefined:
        return [Finding("bound", False, _UNDEFINED)]
    worst = int(found.factor.argmax())
    if found.factor[worst] <= _MOST_STRAIN:
        return [Finding("bound", True, "The readings fit a plant of the certificate, within the errors it allows.")]
    message = (
        f"From {pieces.time[worst, 0]:.2f} to {pieces.time[worst, -1]:.2f} s no plant of the certificate gives the "
        f"readings: {_excess(found.factor[worst], found.culprits[worst])}. Something pushed or changed the rig, or "
        "[tolerances], [sensors] or [disturbances] allow too little."
    )
    return [Finding("bound", False, message)]


def check_limits(certificate: Certificate, log: Log) -> Finding:
    """Of the inputs, and of each state or definition that a sensor reads by itself."""
    for name, values, error, (low, high) in _limited(certificate, log):
        beyond = np.maximum(low - values, values - high)
        if beyond.max() > error + 1e-6 * np.abs(values).max():
            at = int(beyond.argmax())
            message = f"{name} was {values[at]:.4g} at {log.time[at]:.2f} s, outside [{low:.4g}, {high:.4g}]."
            return Finding("limits", False, f"{message} Check [limits] against the rig, and that nothing pushed it.")
    return Finding("limits", True, "Every input, and all that the sensors read, stayed within its limits.")


def _limited(certificate: Certificate, log: Log) -> Iterator[tuple[str, np.ndarray, float, tuple[float, float]]]:
    instruments = Instruments.of_certificate(certificate)
    limits = dict(zip(certificate.inputs, certificate.input_limits, strict=True))
    limits |= {**dict(zip(certificate.states, certificate.state_limits, strict=True)), **certificate.expression_limits}
    yield from ((name, log.inputs[name], 0.0, limits[name]) for name in certificate.inputs if name in log.inputs)
    names, mixing = instruments.columns(log)
    readings, unmixing = np.column_stack([log.states[name] for name in names]), np.linalg.pinv(mixing[:, :-1])
    for k, sensor in enumerate(instruments.sensors):
        if sensor.reads in limits and math.isclose(unmixing[k] @ mixing[:, k], 1):
            values = (readings - mixing[:, -1]) @ unmixing[k]
            if sensor.reads in certificate.angles:
                held = certificate.equilibrium[certificate.states.index(sensor.reads)]
                values -= math.tau * np.round((values - held) / math.tau)
            error = sensor.step / 2 + sensor.offset + sensor.error + _NOISE_DEVIATIONS * sensor.noise
            yield sensor.reads, values, error, limits[sensor.reads]


def _without_mishaps(guess: Guess, logs: Sequence[Log]) -> tuple[Guess, Linear, list[Stretch]]:
    """A few pieces that no plant explains are taken for knocks. More of them stay, and refute the model."""
    guess, linear = settled(guess)
    found = strain(linear, apart=True, radius=_WIDER)
    is_odd, pieces = found.factor > _MOST_STRAIN, guess.pieces
    if not 0 < is_odd.mean() <= _MOST_ASIDE:
        return guess, linear, []
    aside = []
    for p in np.flatnonzero(is_odd):
        reason = f"disturbed: {_excess(found.factor[p], found.culprits[p])}"
        aside.append(Stretch(logs[pieces.log[p]].source, float(pieces.time[p, 0]), float(pieces.time[p, -1]), reason))
    return *settled(guess.only(~is_odd)), aside


def _block(guess: Guess, linear: Linear) -> int:
    """Samples in the machine's shortest time constant, over which noise is averaged. 1 if it is seen not to shrink."""
    pieces = guess.pieces
    block = round(1 / max(guess.plants.fastest * pieces.steps.max(), _FEWEST_BLOCKS / pieces.time.shape[1]))
    if block < 2 or not pieces.noises.any():
        return 1
    return block if strain(in_blocks(guess, linear, block), apart=False).factor[0] <= 1 else 1


def _judge(plants: Plants, linear: Linear) -> Finding:
    if strain(linear, apart=False).factor[0] <= _MOST_STRAIN:
        return Finding("prior", True, "A plant within the prior gives the readings, with errors within their bounds.")
    wider = strain(linear, apart=False, radius=_WIDER)
    if wider.factor[0] > _MOST_STRAIN:
        message = (
            f"No plant gives the readings, even far beyond the prior: {_excess(wider.factor[0], wider.culprits[0])}. "
            "Check the sensors' signs and units, and that each input is logged when it acts. Then raise the errors in "
            "[sensors] or [hardware], or name the force that the model lacks in [disturbances]."
        )
        return Finding("driver", False, message)
    names, values = _named(plants.model, plants.centre + plants.axes @ wider.z[0])
    shares = np.abs(plants.axes @ wider.z[0]) / np.linalg.norm(plants.axes, axis=1)
    worst = [j for j in np.argsort(-shares)[:3] if shares[j] >= 0.4 * shares.max()]
    asked = ", ".join(f"{names[j]} = {values[j]:.3g}" for j in worst)
    tables = "[tolerances]" if max(worst) < len(plants.equations.uncertain) else "[tolerances] and [unknown]"
    message = f"The data contradict the prior: they ask for about {asked}. Correct [parameters], or widen {tables}."
    return Finding("prior", False, message)


def _excess(factor: float, culprit: str) -> str:
    blame = "" if culprit in (START, ARITHMETIC) else f", above all in {culprit}"
    return f"the errors would have to be at least {factor:.2g} times as large as stated{blame}"


def _named(model: Model, point: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Each parameter and weight, from the parameters' deviations and then the weights."""
    names = list(model.deviations.names if model.deviations else ())
    values = np.append(values_of(model, point), point[len(names) :]) if names else point
    return [
        *names,
        *(f"{name} in {model.states[each.state]}'" for each in model.unknown for name in each.names),
    ], values


def _parameters(prior: Model, learned: Model) -> tuple[Parameter, ...]:
    def described(model: Model) -> tuple[list[str], np.ndarray, np.ndarray]:
        parts: list[Deviations | Posterior] = [*([model.deviations] if model.deviations else []), *model.unknown]
        deviations = np.concatenate([np.zeros(0), *(np.linalg.norm(each.factor, axis=1) for each in parts)])
        return *_named(model, Plants(model).centre), deviations

    (names, *after), (_, *before) = described(learned), described(prior)
    columns = (column.tolist() for column in (*after, *before, after[1] < _IDENTIFIED * before[1]))
    return tuple(map(Parameter, names, *columns))
