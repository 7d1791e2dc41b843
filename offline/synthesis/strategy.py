"""Which searches to run, from which starts, and which of their designs to prove."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from offline.certificate import Certificate
from offline.synthesis.design import Chart, Design
from offline.synthesis.merit import merit
from offline.synthesis.search import first_iterate, improve
from offline.synthesis.setting import Setting
from offline.synthesis.start import first_designs, lifted, resumed, withstanding

Progress = Callable[[str], None]
_FEW_STATES = 3  # beyond which a step under sampled control takes seconds
_REHEARSED_INNER_SHARE = 0.1  # a wider inner set would cost steps to shrink again
_HOPELESS_AT_ANY_DEGREE = 0.1
_HOPELESS = 0.8  # a rehearsal is kinder than the sampled loop, so one that withstands less has no chance there


def find_designs(setting: Setting, start: Certificate | None, report: Progress) -> list[Design]:
    """The search's designs, each better than the one before."""
    is_quadratic = (setting.lyapunov_degree, setting.controller_degree) == (2, 1)
    setting = replace(setting, is_shifted=setting.estimates and is_quadratic)
    is_large = setting.n >= _FEW_STATES if setting.lyapunov_degree > 2 else setting.n > _FEW_STATES
    is_slow = bool(setting.hardware) and is_large
    earlier = start and resumed(start, setting)
    if earlier and (designs := _search([earlier], report, rough=is_slow)) and designs[-1].severity == 1:
        return designs
    fixed = setting.problem.synthesis.lyapunov
    if fixed and not setting.model.inputs and not setting.has_inner_set:
        return first_designs(setting)  # only the level is free, and proving finds it
    if fixed or setting.lyapunov_degree == 2:
        return _from_scratch(setting, report, rough=is_slow)
    # A quadratic V is cheap to search, and gets the region's proportions right.
    simple = replace(setting, lyapunov_degree=2, controller_degree=1)
    if setting.hardware and setting.n >= _FEW_STATES and (designs := _from_full_rehearsal(setting, report)):
        return designs
    quadratic = _from_scratch(simple, report, rough=True)
    if quadratic and quadratic[-1].severity < _HOPELESS_AT_ANY_DEGREE:
        return quadratic
    higher = _search([lifted(design, setting) for design in quadratic[-1:]], report)
    designs = quadratic + higher
    if setting.estimates and not any(design.severity == 1 for design in designs):
        designs += _from_scratch(replace(simple, is_shifted=True), report, rough=False)
    return sorted(designs, key=merit)


def _from_scratch(setting: Setting, report: Progress, rough: bool) -> list[Design]:
    """A step under sampled control is slow, and cannot see that the region must outgrow the sensors' errors."""
    if setting.hardware is None or setting.problem.synthesis.lyapunov:
        return _search(first_designs(setting), report, rough)
    is_large = setting.n > _FEW_STATES
    for rehearsed in _search(first_designs(setting.rehearsal), report, rough=True)[-1:]:
        if rehearsed.severity < (_HOPELESS if is_large else _HOPELESS_AT_ANY_DEGREE):
            return [rehearsed]
        designs: list[Design] = []
        for each in [setting, replace(setting, is_shifted=False)] if setting.is_shifted else [setting]:
            if design := withstanding(replace(rehearsed, chart=Chart(each, rehearsed.chart.frame), bounds=None)):
                designs += _search([design], report, rough)
                if is_large:  # else the shift is not always a gain, and both are quick
                    break
        if designs:
            return sorted(designs, key=merit)
    return [] if is_large else _search(first_designs(setting), report, rough)


def _from_full_rehearsal(setting: Setting, report: Progress) -> list[Design]:
    """With three states a sampled step at full degree is too slow to shape V, so it only makes the last repairs."""
    full = replace(
        setting.rehearsal, lyapunov_degree=setting.lyapunov_degree, controller_degree=setting.controller_degree
    )
    quadratic = _search(first_designs(setting.rehearsal), report, rough=True)
    for rehearsed in _search([lifted(design, full) for design in quadratic[-1:]], report, rough=True)[-1:]:
        sampled = replace(rehearsed, chart=Chart(setting, rehearsed.chart.frame), bounds=None)
        if rehearsed.severity == 1 and (design := withstanding(sampled, _REHEARSED_INNER_SHARE)):
            designs = _search([design], report, rough=True)
            return designs if designs and designs[-1].severity == 1 else []
    return []


def _search(starts: list[Design], report: Progress, rough: bool = False) -> list[Design]:
    for design in sorted(starts, key=merit, reverse=True):
        if first := first_iterate(design):
            designs = [first.design]
            for better in improve(first, design.setting.problem.synthesis.iterations, rough):
                designs.append(better)
                aim = "growing the region" if better.severity == 1 else "looking for a first region"
                report(f"{aim}, with V of degree {better.lyapunov.degree}: step {len(designs) - 1}")
            return designs
    return []


def fallbacks(designs: list[Design]) -> Iterable[Design]:
    """The best design, and ever safer ones in case its proof fails."""
    yield from (designs[-k] for k in (1, 2, 4, 8, 16, 32) if k < len(designs))
    for share in (1.0, 0.5, 1e-2, 1e-4) if designs else ():
        design = replace(designs[0], level=share * designs[0].level, inner=share * designs[0].inner)
        yield design if share == 1 else replace(design, bounds=None).rounded()
