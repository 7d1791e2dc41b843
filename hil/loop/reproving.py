"""An earlier certificate's V and controller, proven again under a newer model, with no search."""

from dataclasses import replace

import numpy as np
from flint import ctx

from offline.certificate import Certificate
from offline.checker.arithmetic import PRECISION
from offline.checker.proof import first_loop
from offline.checker.squares import Rejected
from offline.checker.verdict import verify
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.synthesis.design import Bounds, Chart, Design
from offline.synthesis.proving import prove
from offline.synthesis.setting import make_setting
from offline.synthesis.start import resumed
from offline.threads import one_blas_thread

_HEADROOM = 1.0011  # `prove` starts 0.1% below a design's level, and the region should not shrink for that alone


def proven_again(problem: Problem, model: Model, old: Certificate) -> Certificate | None:
    """At the old level if `model` allows it, else lower. The exact checker has accepted the result."""
    with one_blas_thread(), np.errstate(all="ignore"), ctx.workprec(PRECISION):
        setting = replace(make_setting(problem, model), is_shifted=old.proof.get("shift") is not None)
        design = resumed(old, setting)
        if design is None or design.severity < 1:
            return None
        design = _with_old_bounds(design, replace(old, model=model))
        certificate = prove(replace(design, level=_HEADROOM * design.level))
        return certificate if certificate and verify(certificate) else None


def _with_old_bounds(design: Design, old: Certificate) -> Design:
    """The level is only just provable with the domain and observer that it was found with, so keep those."""
    if old.format == 1 or not old.sampling or list(design.setting.degrees) != old.proof["degrees"]:
        return design
    try:
        loop = first_loop(old, old.sampling)
        _ = loop.estimator.errors
    except Rejected:
        return design
    setting = replace(design.setting, channels=np.array(old.proof["channels"]), precision=old.proof["precision"])
    bounds = Bounds(loop.estimator.tick.flow.inclusion, old.input_limits, loop, old.sampling)
    return replace(design, chart=Chart(setting, design.chart.frame), bounds=bounds)
