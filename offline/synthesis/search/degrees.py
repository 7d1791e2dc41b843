"""The degrees that a search climbs. Each rung starts from the best design below it, so a higher one cannot lose."""

import math
from dataclasses import replace

from offline.problems.problem_file import MAX_LYAPUNOV_DEGREE
from offline.synthesis.designs.setting import Setting
from offline.synthesis.designs.size import MAX_GRAM_SIZE, gram_size

FIRMWARE_MONOMIALS = 352  # the size of the firmware's table, which V and the controller share
# A rig evaluates them several times in a tick, and at a catch once more for each tick of delay. So many always fit.
_MONOMIALS_IN_A_TICK, _MONOMIALS_AT_A_CATCH = 130, 400
# Unless the user gives time, degrees rise only while a search takes seconds: up to this Gram matrix, and this degree.
_QUICK_GRAM_SIZE, _QUICK_DEGREE = 85, 6


def at_degrees(setting: Setting, lyapunov: int, controller: int) -> Setting:
    return replace(setting, lyapunov_degree=lyapunov, controller_degree=controller)


def rungs(setting: Setting) -> list[Setting]:
    """From the lowest up to the setting's own degrees."""
    if setting.problem.synthesis.lyapunov:
        return [setting]
    lower = range(2, setting.lyapunov_degree, 2)
    return [*(at_degrees(setting, degree, min(setting.controller_degree, degree - 1)) for degree in lower), setting]


def spare_rungs(setting: Setting) -> list[Setting]:
    """Those above, where the file leaves the degree open. They are climbed for as long as that pays."""
    options, found = setting.problem.synthesis, []
    if options.lyapunov or options.lyapunov_degree or (setting.hardware and options.time is None):
        return []  # a sampled search is slow at any degree, and `learn` runs one in each round
    highest, largest = (
        (_QUICK_DEGREE, _QUICK_GRAM_SIZE) if options.time is None else (MAX_LYAPUNOV_DEGREE, MAX_GRAM_SIZE)
    )
    for degree in range(setting.lyapunov_degree + 2, highest + 1, 2):
        rung = at_degrees(setting, degree, options.controller_degree or setting.usual_controller_degree(degree))
        if gram_size(rung) > largest or not _fits_firmware(rung):
            break
        found.append(rung)
    return found


def _fits_firmware(setting: Setting) -> bool:
    monomials = math.comb(setting.n + max(setting.lyapunov_degree, setting.controller_degree), setting.n)
    if setting.hardware:
        return monomials <= min(_MONOMIALS_IN_A_TICK, _MONOMIALS_AT_A_CATCH / (1 + setting.hardware.delay_ticks))
    return monomials <= FIRMWARE_MONOMIALS or not setting.model.inputs
