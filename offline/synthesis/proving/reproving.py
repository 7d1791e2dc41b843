"""An earlier certificate's V and controller, proven again under a newer model, with no search."""

from dataclasses import replace

import numpy as np

from offline.certificate import Certificate
from offline.checker.format2.proof import first_loop
from offline.checker.recovery.endings import squares_part
from offline.checker.squares import Rejected
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.synthesis.designs.design import Bounds, Chart, Design
from offline.synthesis.designs.numerics import numeric_context
from offline.synthesis.designs.setting import Setting, make_setting
from offline.synthesis.proving.assembly import checked_proof
from offline.synthesis.recovery.alone import recovery_again
from offline.synthesis.sampling import sampling_of
from offline.synthesis.search.start import DAMAGE, earlier_in, resumed

_HEADROOM = 1.0011  # `prove` starts 0.1% below a design's level, and the region should not shrink for that alone


def proven_again(problem: Problem, model: Model, old: Certificate) -> Certificate | None:
    """At the old level if `model` allows it, else lower. The exact checker has accepted the result."""
    with numeric_context():
        setting, squares = make_setting(problem, model), squares_of(old)
        return proven_in(setting, squares) if squares else recovery_again(setting, old)


def squares_of(certificate: Certificate) -> Certificate | None:
    """Without its recovery proof. None if that is its only one."""
    if not certificate.recovery:
        return certificate
    return squares_part(certificate) if certificate.recovery.band is None else None


def proven_in(setting: Setting, old: Certificate) -> Certificate | None:
    earlier = earlier_in(setting, old)
    design = earlier and resumed(_with_old_bounds(earlier, replace(old, model=setting.model)))
    if design is None or design.severity < 1:
        return None
    return checked_proof(replace(design, level=_HEADROOM * design.level))


def _with_old_bounds(design: Design, old: Certificate) -> Design:
    """The level is only just provable with the domain and observer that it was found with, so keep those."""
    if old.format == 1 or not old.sampling or list(design.setting.degrees) != old.proof.get("degrees"):
        return design
    if old.proof.get("shift") or not _covers_the_rig(old, design.setting):  # only released versions made a shift
        return design
    try:
        loop = first_loop(old, old.sampling)
        _ = loop.estimator.errors
    except (Rejected, *DAMAGE):
        return design
    setting = replace(design.setting, channels=np.array(old.proof["channels"]), precision=old.proof["precision"])
    bounds = Bounds(loop.estimator.tick.flow.inclusion, old.input_limits, loop, old.sampling)
    return replace(design, chart=Chart(setting, design.chart.frame), bounds=bounds)


def _covers_the_rig(old: Certificate, setting: Setting) -> bool:
    """Whether its sampling is the setting's, with errors no smaller, and its clamps are within the limits."""
    if not (old.sampling and setting.hardware):
        return False
    had, has = old.sampling, sampling_of(setting)
    bare = replace(had, observer=None, guards=None, estimation_error=(), staleness=())
    clamps, limits = np.array(old.input_limits), np.array(setting.input_limits)
    return bool(
        replace(bare, state_error=has.state_error, input_error=has.input_error) == has
        and np.greater_equal(had.state_error + had.input_error, has.state_error + has.input_error).all()
        and ((limits[:, :1] <= clamps) & (clamps <= limits[:, 1:])).all()
    )
