"""What the loop tells the user of a round's outcome."""

from collections.abc import Mapping

from hil.loop.checking import HINT
from hil.runs.measures import headline, range_text
from hil.runs.run import Round, Run
from offline.certificate import Certificate
from offline.errors import Refusal
from offline.learning import Bench, Check, Fit
from offline.problems.problem import Interval

_RETIRED = "The actuator is off, and the rig has forgotten the controller."
_RECHECK = " A wrong zero or sign looks the same, so run `upright check` again before you change the model."
REPLACED = "The newest data no longer support the last certificate, so a new one replaces it."
ROUGHER = (
    f"The bench has larger errors than this round's certificate allows. {_RETIRED} It stays off while a new "
    "certificate is proven for the measured errors."
)


def bench_table(bench: Bench) -> str:
    return "\n  ".join(["Measured on the bench:", *bench.table()])


def kept(why: str, proven_again: bool) -> str:
    how = "was proven again under the newest model" if proven_again else "still holds"
    return f"The last certificate {how}, so it is kept: {why}."


def proven_but_not_runnable(certificate: Certificate, refusal: Refusal) -> str:
    return (
        f"{refusal} A region is still proven, with {headline(certificate)}, and `synth` gives it without a "
        "controller.bin. `learn` has to run the controller on the rig."
    )


def unlike_synth(run: Run, fitted: Fit) -> str:
    """What a refused round 0 had to cover beyond the file, which is why `synth` may pass that."""
    hardware, more = run.problem.hardware, []
    if hardware and hardware.adapted_to:
        more.append(f"the delay and errors of {hardware.adapted_to}")
    if run.rest_log is not None:
        more.append("the model that was learned at rest")
    if fitted.trusted(run.problem) is not run.problem:
        more.append("the errors and limits that the data have shown")
    return (
        f" `synth` proves the file as it is written, and may pass it. This proof is for {' and '.join(more)}."
        * bool(more)
    )


def fell_back(tried: Round, certificate: Certificate) -> str:
    return (
        f"The certificate of round {tried.number} was no longer valid after its trial, so the run fell back to what "
        f"the data support: {headline(certificate)}{_kept_within(certificate, tried.narrowed)}."
    )


def lacks_a_force(certificate: Certificate, limits: Mapping[str, Interval]) -> str:
    within = _kept_within(certificate, limits)
    return f"The data show a force that the model lacks, so {headline(certificate)} is certified{within}."


def seeking_another(refuted: Round) -> str:
    return (
        f"The data contradict this round's certificate. {_RETIRED} It stays off during the search for a new one. "
        f"{_failures(refuted)}"
    )


def contradiction(run: Run, reason: str, trouble: str) -> str:
    """Why a run ends refuted. `trouble` is what went wrong in switching the rig off."""
    last = run.rounds[-1]
    failures, recheck = _failures(last), "" if run.emulated else _RECHECK
    if Check(last.findings).causes and any(each.message == reason for each in last.findings):
        reason = "The state left the certified region, and that fault is latched."
    when = f"{'the trial of ' if last.is_on_trial else ''}round {last.number}"
    return (
        f"The data of {when} contradict the model, so exploring has stopped, and there is no new certificate. "
        f"{trouble or _RETIRED}{recheck} {failures} {'' if reason in failures else reason}"
    ).strip()


def _failures(refuted: Round) -> str:
    """Where a cause is known, the failures that follow from it would only send the user elsewhere."""
    check = Check(refuted.findings)
    told = check.causes or (*check.failures, *(each for each in check.findings if each.name == HINT))
    return " ".join(finding.message for finding in told)


def _kept_within(certificate: Certificate, limits: Mapping[str, Interval]) -> str:
    return "".join(f", with {name} kept within {range_text(certificate, limits, name)}" for name in limits)
