"""What can be said of a failed search without any trial."""

import math

from offline.synthesis.advice.causes import FIXED_FAILS
from offline.synthesis.designs.setting import Setting
from offline.synthesis.proving.attempt import Attempt, squares_apply
from offline.synthesis.search.lqr import is_marginal


def plain_refusal(setting: Setting, failed: Attempt) -> str:
    if not failed.is_cut_short:
        return refusal(setting, symptom(setting, failed.severity))
    so_far = f" So far {symptom(setting, failed.severity)}" if failed.nearest else ""
    return refusal(setting, f"the time ran out before a region was found.{so_far} Give a longer --time, or none.")


def symptom(setting: Setting, severity: float) -> str:
    if not squares_apply(setting):
        return "no controller was proven to recover the machine, with the sensors, errors and limits of this file."
    if 0 < severity < 1:
        sources = ["the model's uncertainty"] if setting.model.is_uncertain else []
        if setting.hardware:
            sources.append("the rig's sampling and errors")
        what = " and ".join(sources) or "the friction and the other bounded terms"
        return f"the best design withstands {percent(severity)} of {what}."
    if setting.problem.synthesis.lyapunov:
        return f"{FIXED_FAILS}. Remove that line to have Upright search for V."
    if severity == 1:
        return "a design was found, but its proof failed. Give [synthesis] another solver or lyapunov_degree."
    if setting.hardware:
        return "no design was found that stabilises the machine with the sampling, delay and errors of [hardware]."
    if setting.model.is_uncertain:
        return "no design was found, even for a small share of the model's uncertainty. Check the model's signs."
    if not setting.model.inputs and is_marginal(setting):
        return (
            "no Lyapunov function was found. The linearisation is marginally stable, so if the system is stable, its "
            "decay is slower than exponential, and the search seldom finds a proof of that. Add linear damping, or "
            "give a function in [synthesis] lyapunov. An undamped mode cannot be stabilised."
        )
    if not setting.model.inputs:
        return (
            "no Lyapunov function was found. An unstable or undamped mode cannot be stabilised. "
            "Check the signs in the model, and that every mode has damping."
        )
    return (
        "the model cannot be stabilised by any design that was tried, or the solver failed each time. Check that "
        "every unstable or undamped mode is controllable, or give [synthesis] lyapunov or another solver."
    )


def withstood(severity: float) -> str:
    return f"The best design withstands {percent(severity)} of the uncertainty. " if 0 < severity < 1 else ""


def percent(share: float) -> str:
    return f"{math.floor(100 * share)}%"


def refusal(setting: Setting, why: str) -> str:
    return f"{setting.problem.source}: nothing could be certified: {why}"
