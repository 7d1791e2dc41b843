"""The search as a whole: Algorithm 2 in each of a few stages, each of which starts from the best design before it.

docs/spec/search.md says what each stage is worth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from offline.certificate import Certificate
from offline.problems.problem import Synthesis
from offline.synthesis.designs.design import Design
from offline.synthesis.designs.setting import Setting
from offline.synthesis.search.alternation import FINE, MIDDLING, ROUGH, alternate
from offline.synthesis.search.degrees import rungs, spare_rungs
from offline.synthesis.search.merit import LEAST_GAIN, merit
from offline.synthesis.search.novelty import is_far_surer
from offline.synthesis.search.progress import Watch
from offline.synthesis.search.start import (
    HOPELESS_AT_ANY_DEGREE,
    NEARLY_ENOUGH,
    carried,
    earlier_in,
    first_designs,
    resumed,
)

_HEAVY_REACH_WEIGHT = 0.7  # above it, a tenth more volume in three states is less than `ROUGH`
_PAYS = 0.03  # in merit, or about 3% of the radius: a degree that gains less is the last
_LOST_IN_A_PROOF = 1e-3  # in merit: a proof's level may lie 0.2% below its design's


def find_designs(setting: Setting, start: Certificate | None, watch: Watch) -> list[Design]:
    """From the worst to the best."""
    if setting.problem.synthesis.lyapunov and not setting.model.inputs and not setting.has_inner_set:
        return first_designs(setting)  # only the level is free, and proving finds it
    designs = _from_earlier(setting, start, watch) if start and not _is_outgrown(start, setting) else []
    if not _holds(designs):
        designs = _from_lqr(setting, watch)
    for rung in spare_rungs(setting):
        if _has_paid(designs, rung.lyapunov_degree - 2):
            designs = sorted(designs + _searched(carried(designs[-1], rung), watch, _stall(rung)), key=merit)
    return designs


def _from_lqr(setting: Setting, watch: Watch) -> list[Design]:
    """A step under sampled control is slow, so a rehearsal under continuous control first finds the proportions."""
    is_rehearsed = setting.hardware and not setting.problem.synthesis.lyapunov
    stages = _with_trimming([setting.rehearsal, *rungs(setting)] if is_rehearsed else rungs(setting))
    return _through(stages, max(first_designs(stages[0], watch.require_time), key=merit, default=None), watch)


def _from_earlier(setting: Setting, start: Certificate, watch: Watch) -> list[Design]:
    """From the degree that the certificate has."""
    if not (earlier := earlier_in(setting, start)):
        return []
    higher = [rung for rung in rungs(setting) if rung.lyapunov_degree > earlier.setting.lyapunov_degree]
    return _through([earlier.setting, *higher], resumed(earlier), watch)


def _is_outgrown(start: Certificate, setting: Setting) -> bool:
    """A trimmed region is thin, and steps widen it too slowly to use a far surer model."""
    is_alike = (start.states, start.inputs) == (setting.model.states, setting.model.inputs)
    return _is_trimmed(setting) and is_alike and is_far_surer(setting.model, start)


def _with_trimming(stages: list[Setting]) -> list[Setting]:
    """Where the reach has most of the weight, steps along the region's other axes gain too little to go on.

    So the region is grown at the usual weight, and a last stage trims it for the user's.
    """
    if not _is_trimmed(stages[-1]):
        return stages
    problem = stages[-1].problem
    usual = replace(problem, synthesis=replace(problem.synthesis, reach_weight=Synthesis().reach_weight))
    return [*(replace(stage, problem=usual) for stage in stages), stages[-1]]


def _is_trimmed(setting: Setting) -> bool:
    return bool(setting.model.inputs) and setting.problem.synthesis.reach_weight > _HEAVY_REACH_WEIGHT


def _through(stages: Sequence[Setting], start: Design | None, watch: Watch) -> list[Design]:
    """The designs of the last stage that was reached, with those of lower degree that have the same aim."""
    designs: list[Design] = []
    for stage in stages:
        if stage is not stages[0]:
            if not designs or _is_hopeless(designs[-1], stages[-1]):
                break
            start = carried(designs[-1], stage)
        alike = [each for each in designs if _differ_in_degree_alone(each.setting, stage)]
        designs = sorted(alike + _searched(start, watch, _stall(stage) if stage is stages[-1] else ROUGH), key=merit)
    return designs


def _differ_in_degree_alone(one: Setting, other: Setting) -> bool:
    return one.problem is other.problem and one.hardware is other.hardware


def _searched(start: Design | None, watch: Watch, stall: float) -> list[Design]:
    if start is None:
        return []
    designs = []
    for better in alternate(start, stall):
        designs += [better] if better else []
        watch.step(start.setting, better)
        if watch.has_rehearsed_enough(designs[-1]):
            break
    return designs


def _stall(last: Setting) -> float:
    """The dearer a step, the more it must gain. One that saturates takes thrice the time, and trimming costs volume."""
    if last.saturates or _is_trimmed(last):
        return ROUGH
    return MIDDLING if last.hardware or last.n > 2 else FINE


def _is_hopeless(design: Design, last: Setting) -> bool:
    """A higher degree may make up for much. A sampled loop makes up for nothing, as it only adds disturbances."""
    may_rise = design.setting.lyapunov_degree < last.lyapunov_degree
    return design.severity < (HOPELESS_AT_ANY_DEGREE if may_rise else NEARLY_ENOUGH)


def _holds(designs: list[Design]) -> bool:
    return any(design.severity == 1 for design in designs)


def _has_paid(designs: list[Design], degree: int) -> bool:
    """Whether the best design is of this degree, and clearly better than those below it."""
    if not _holds(designs) or designs[-1].lyapunov.degree != degree:
        return False
    return all(merit(each) + _PAYS <= merit(designs[-1]) for each in designs if each.lyapunov.degree < degree)


def gains_on(start: Certificate, setting: Setting, designs: list[Design]) -> bool:
    """Whether the best of these is better than the start's own design."""
    earlier = earlier_in(setting, start)
    best = max((design for design in designs if design.severity == 1), key=merit, default=None)
    if not (best and earlier):
        return bool(best)
    # A start's inner level is no measure of its design, since only the proof lowers it.
    return (
        merit(best)
        > merit(replace(earlier, inner=earlier.level * best.inner / best.level)) + _LOST_IN_A_PROOF + LEAST_GAIN
    )


def fallbacks(designs: list[Design]) -> Iterator[Design]:
    """The best design, and then ones ever further from it, since its neighbours' proofs would fail as its own did."""
    place = 1
    while place < len(designs):
        yield designs[-place]
        place *= 2
    yield from designs[:1]
