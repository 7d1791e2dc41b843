"""Follows a synthesis: it reports the region's size, keeps the designs found so far, and ends the search on time."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from offline.certificate import Certificate
from offline.synthesis.designs.design import Chart, Design
from offline.synthesis.designs.setting import Setting
from offline.synthesis.search.merit import estimated_volume, merit

Progress = Callable[[str], None]

_SHARE_FOR_GROWTH = 0.7  # of the time: the proof, its check and the report take the rest
_LEAST_FOR_A_REGION_S = 10.0  # a shorter time limits only the region's growth


class Notice(str):
    """A line of progress that the user is to see for good, and not only until the next."""


class Step(str):
    """A line of progress after a step of a search. `volume` is about that of its best region so far, or 0."""

    volume = 0.0


class Trying(str):
    """A line of progress as a change to a refused problem is tried."""


class Interrupted(KeyboardInterrupt):
    """A Ctrl-C during a synthesis. `certificate` is the best one so far, and the checker has accepted it."""

    def __init__(self, certificate: Certificate) -> None:
        super().__init__()
        self.certificate = certificate

    def __reduce__(self) -> tuple[Any, ...]:
        """An exception is otherwise rebuilt from its `args`, which are empty so that it prints as a Ctrl-C does."""
        return type(self), (self.certificate,), vars(self)


class TimeIsUp(Exception):
    """The search is to end."""


@dataclass(frozen=True)
class Deadlines:
    """By `time.monotonic`: when a rehearsal ends, when a region stops growing, and when a search without one fails."""

    rehearsal: float = math.inf
    growth: float = math.inf
    first_region: float = math.inf

    @staticmethod
    def after(seconds: float | None, began: float | None = None, searches: int = 1) -> "Deadlines":
        """For the first of so many searches, which share what is left of `seconds`. They count from `began`, or now.

        No time at all asks for the first region, however long that takes.
        """
        if seconds is None:
            return Deadlines()
        now = time.monotonic()
        left, share = seconds - (0 if began is None else now - began), _SHARE_FOR_GROWTH / searches
        last = max(left, _LEAST_FOR_A_REGION_S) if seconds else math.inf
        # A rehearsal that ends at once can leave the sampled loop without a start, so it has its share of the least.
        return Deadlines(now + share * last / 2, now + share * left, now + last)

    def has_grown_long_enough(self) -> bool:
        return time.monotonic() > self.growth

    def is_late(self) -> bool:
        return time.monotonic() > self.first_region


class Watch:
    def __init__(self, setting: Setting, report: Progress, deadlines: Deadlines) -> None:
        self.designs: list[Design] = []  # those that could become certificates
        self.nearest: Design | None = None  # the best of those that withstand less than all
        self._setting, self._report, self._deadlines = setting, report, deadlines
        self._largest, self._steps = 0.0, 0

    def step(self, setting: Setting, design: Design | None) -> None:
        """After each step of a search in `setting`, with the better design if it found one. Raises TimeIsUp."""
        if design and design.severity < 1:
            self.nearest = max(design, self.nearest or design, key=merit)
        elif design and not self._is_rehearsal(setting):
            if setting.problem is not self._setting.problem:  # it was searched for another merit
                design = replace(
                    design, chart=Chart(replace(setting, problem=self._setting.problem), design.chart.frame)
                )
            self.designs.append(design)
            self._largest = max(self._largest, estimated_volume(design))
        self._steps += 1
        if self.designs:
            aim = f"growing the region, whose volume is about {self._largest:.3g}"
        else:
            aim = "looking for a first region"
        line = Step(f"{aim}, with V of degree {setting.lyapunov_degree}: step {self._steps}")
        line.volume = self._largest
        self._report(line)
        self.require_time()

    def require_time(self) -> None:
        if time.monotonic() > (self._deadlines.growth if self.designs else self._deadlines.first_region):
            raise TimeIsUp

    def has_rehearsed_enough(self, design: Design) -> bool:
        """Whether to go on from this design now, so that time is left for a region of the sampled loop."""
        is_late = time.monotonic() > self._deadlines.rehearsal
        return is_late and design.severity == 1 and self._is_rehearsal(design.setting)

    def _is_rehearsal(self, setting: Setting) -> bool:
        return self._setting.hardware is not None and setting.hardware is None
