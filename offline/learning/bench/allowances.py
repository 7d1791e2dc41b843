"""Turns what was found of a bench into the bounds of a proof, and says where it is too much for any bench."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from offline.learning.bench.fits import stated_errors
from offline.learning.bench.least_bounds import Peaks
from offline.learning.bench.remainder import Remainder, crossover
from offline.learning.bench.sensors import Calibration, Shape, push_for_zero
from offline.learning.diagnosis.causes.effects import TIMING, Effect, Kind
from offline.learning.findings import Finding
from offline.learning.gp import rms
from offline.learning.measured import Bench, Measurement, with_room
from offline.learning.regression.breakaway import BREAKAWAY, dry_friction
from offline.learning.signals.motion import Layout, Motion
from offline.polynomial import Array
from offline.problems.encoders import encoders
from offline.problems.model import Model
from offline.problems.parts import NOISE_DEVIATIONS
from offline.problems.problem import UNLIMITED, Interval, Problem

_NOISE_SAMPLES = 400
_DOUBT = 3.0  # deviations of a learned zero or distortion
_WHOLE_TO = 0.15  # ticks
_MEASURED_TO = 1.03  # a statement that falls short by less is not told from the truth
_LEAST_PUSH = 0.002  # of an input's limit: less is not told from the model's own error
_LEAK = 0.6  # the most of a reading's error that the smoother takes for a push, times the crossover squared
_NOISE_LEAK = 0.3  # and the deviation of noise's, times the root of the crossover's radians in a step as well
_MOST_PUSH = 0.25  # of an input's limit
_MOST_ERROR = 0.1  # in radians for an angle, and otherwise as a share of the state's range
_PLAY, _FORCES = "play and other errors", "other forces"
_NOISE = "noise (1 deviation)"
_USUAL_NOISE = 3.0  # deviations: no more of a peak is put down to noise
IN_THE_BOUNDS = "part of the bounds above"
_KEYS = ("state_error", "input_error", "lag")
_GRIP = 1.2  # times the friction in motion: less at rest is not worth telling of
_CLIP_SHARE = 0.995
_DRIVE = {
    Kind.DEADBAND: "deadband",
    Kind.DROOP: "falling gain",
    Kind.COGGING: "cogging",
    Kind.BREAKAWAY: "friction at low speed",
}


class Allowances:
    """Gathers the measurements, each with what it adds to a bound."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        assert problem.hardware
        self._problem, self._hardware, self._layout = problem, problem.hardware, layout
        self._rows: list[tuple[str, str, float, str, str]] = []  # a Measurement, with the key of what covers it
        self._bounds: dict[str, dict[str, float]] = {
            key: defaultdict(float) for key in (*_KEYS, "offset", "state_offset")
        }
        self._limits: dict[str, Interval] = {}
        self._least_pushes: dict[str, float] = {}
        self.failures: list[Finding] = []

    def copy(self) -> "Allowances":
        other = Allowances(self._problem, self._layout)
        other._rows, other._limits, other.failures = list(self._rows), dict(self._limits), list(self.failures)
        other._least_pushes = self._least_pushes
        for key, bounds in self._bounds.items():
            other._bounds[key].update(bounds)
        return other

    def note(self, effect: str, name: str, size: float, unit: str, covered_by: str) -> None:
        self._rows.append((effect, name, float(size), unit, covered_by))

    def _charge(self, effect: str, name: str, size: float, key: str, amount: float | None = None) -> None:
        if key in self._bounds:
            self._bounds[key][name] += float(size if amount is None else amount)
        self.note(effect, name, size, "s" if key == "lag" else self._unit(name), key)

    def _unit(self, name: str) -> str:
        return "rad" if name in self._problem.angles else ""

    def _narrow(self, name: str, low: float, high: float) -> None:
        least, most = self._limits.get(name, self._problem.limits.get(name, UNLIMITED))
        if least < low or high < most:
            self._limits[name] = max(least, float(low)), min(most, float(high))

    def add_drive(self, effects: Sequence[Effect], spare_ticks: int) -> None:
        """`spare_ticks` of delay may be the logger's, and not the driver's."""
        hardware = self._hardware
        for index, name in enumerate(self._problem.inputs):
            own = [effect for effect in effects if effect.input == index]
            for effect in own:
                if effect.kind in _DRIVE:
                    size = effect.shape if effect.kind == Kind.DEADBAND else effect.size
                    self._charge(_DRIVE[effect.kind], name, size, "input_error")
                elif effect.kind == Kind.CLIP:
                    end = _CLIP_SHARE * effect.shape
                    self._narrow(name, -end if effect.side <= 0 else -math.inf, end if effect.side >= 0 else math.inf)
                    self.note("clipping", name, (effect.side or 1) * effect.shape, "", "limits")
            ticks = sum(each.shape for each in own if each.kind in TIMING)
            delay = sum(each.shape for each in own if each.kind == Kind.DELAY)
            if delay <= -_WHOLE_TO:
                whole = hardware.outside_delay_ticks + math.floor(delay + _WHOLE_TO)
                message = (
                    f"{name} acts {-delay / hardware.rate_hz * 1e3:.2g} ms earlier than it is logged. "
                    f"Set `outside_delay_ticks = {whole}` in [hardware], and flash the rig again."
                )
                self.failures.append(Finding("driver", False, message))
            elif ticks > spare_ticks + _WHOLE_TO:
                seconds = (ticks - spare_ticks) / hardware.rate_hz
                self._charge("delay" if delay else "lag", name, ticks / hardware.rate_hz, "lag", seconds)

    def add_calibration(self, calibration: Calibration, model: Model) -> None:
        """A steady error of a reading is no noise. The reading obeys the model as the angle does, but for a push."""
        for index in dict.fromkeys(part.index for part in calibration.parts if part.shape == Shape.BIAS):
            size = np.abs(calibration.of([Shape.BIAS], index, np.zeros(1))[0]).max()
            self._charge("steady push", self._problem.inputs[index], size, "input_error")
        for angle in dict.fromkeys(part.index for part in calibration.parts if part.shape != Shape.BIAS):
            name, held = self._problem.states[angle], self._layout.centre[angle]
            low, high = self._problem.limits.get(name, UNLIMITED)
            places = np.append(held, np.linspace(max(low, held - math.pi / 2), min(high, held + math.pi / 2), 21))
            offsets, deviations = calibration.of([Shape.ZERO, Shape.SINE, Shape.COSINE], angle, places)
            most, push = float(np.max(np.abs(offsets) + _DOUBT * deviations)), push_for_zero(model, angle)
            bent = np.abs(calibration.of([Shape.SINE, Shape.COSINE], angle, np.linspace(0, math.tau, 60))[0]).max()
            key = "push" if push is not None else "state_error" if bent else "state_offset"
            self.note("zero", name, offsets[np.abs(offsets[:, 0]).argmax(), 0], "rad", key)
            if bent:
                self.note("distortion", name, bent, "rad", key)
            if np.abs(offsets).max() > _MOST_ERROR:
                message = (
                    f"The zero of {name} is off by {math.degrees(np.abs(offsets).max()):.2g} deg. Run `upright check` "
                    "again; or for another program's log, give that column an `offset` under [log]."
                )
                self.failures.append(Finding("bench", False, message))
            elif push is None:
                self._bounds[key][name] += float(np.abs(offsets).max())
            else:
                self._narrow(name, low + most, high - most)
                self._bounds["offset"][name] = most
                for each, size in zip(self._problem.inputs, np.abs(push) * most, strict=True):
                    self._bounds["input_error"][each] += float(size)

    def assume_breakaway(self, velocity: int, model: Model) -> None:
        """Friction at rest can be twice that in motion, and a log need not show it. The file said nothing of either."""
        friction, gains = dry_friction(model, velocity)[velocity], np.abs(model.linearization()[1][velocity])
        if gains.any():
            self._least_pushes[self._problem.inputs[gains.argmax()]] = (BREAKAWAY - 1) * friction / gains.max()

    def add_remainder(self, left: Remainder, motions: Sequence[Motion], model: Model, floors: Array) -> None:
        """`floors` are errors of the readings that are too small to tell from the model's own."""
        if not len(left.log):
            return
        problem, steps = self._problem, np.zeros(len(floors))
        for encoder in encoders(problem):
            steps[encoder.position] = encoder.step
        noises, quickest = np.zeros(len(floors)), min(crossover(motion) * motion.step for motion in motions)
        for state, name in enumerate(problem.states):
            if np.abs(left.errors[:, state]).max() > max(steps[state], floors[state]):
                noises[state] = self._add_sensor(
                    name, left.errors[:, state], steps[state], max(round(0.5 / quickest), 1)
                )
        gains = np.abs(model.linearization()[1])
        leaks = _LEAK * np.maximum(steps / 2, floors) + NOISE_DEVIATIONS * _NOISE_LEAK * math.sqrt(quickest) * noises
        rounding = max(map(crossover, motions)) ** 2 * leaks
        for velocity, (position, factor) in self._layout.positions.items():
            rounding[velocity], rounding[position] = rounding[position] / abs(factor), 0.0
        bands = model.bound(left.states, left.inputs) + rounding + left.leaks
        grips, is_rough = {}, self.has_rest  # a sensor's error was found only together with its push
        for k, name in enumerate(problem.inputs):
            pushes = np.abs(left.pushes[:, k])
            # Within the confidence interval, and what rounding and noise give, a push is no evidence of one.
            is_seen = (pushes[:, None] * gains[:, k] > bands).any(axis=1) & (pushes > _LEAST_PUSH * self._reach(name))
            seen = float(pushes.max()) * (is_rough or is_seen.any())
            if seen:
                for state in np.flatnonzero((left.grips.max(axis=0) > _GRIP) & (gains[:, k] > 0)).tolist():
                    grips[problem.states[state]] = left.grips[:, state].max()
            self._add_push(name, seen)
        for name, grip in grips.items():
            self.note("friction at rest", name, grip, "times that in motion", f"part of the {_FORCES}")

    def usual_errors(self) -> Array:
        """Of each reading: what its steps and its noise give anyway."""
        noises, steps = self._noises(), np.zeros(len(self._problem.states))
        for encoder in encoders(self._problem):
            steps[encoder.position] = encoder.step
        return steps / 2 + _USUAL_NOISE * np.array([noises.get(name, 0.0) for name in self._problem.states])

    def _noises(self) -> dict[str, float]:
        return {name: size for effect, name, size, *_ in self._rows if effect == _NOISE}

    def add_peaks(self, peaks: Peaks, smoothed: "Allowances", floors: Array) -> None:
        """In place of the remainder, from which `smoothed` has the noise."""
        problem, noises = self._problem, smoothed._noises()
        rests = peaks.errors - smoothed.usual_errors()
        for name, rest, zero, floor, step in zip(
            problem.states, rests, peaks.zeros, floors, stated_errors(problem), strict=True
        ):
            if zero:  # the next start may count from the next step
                self._charge("zero", name, zero, "state_offset", zero + max(step, floor))
            if name in noises:
                self._charge(_NOISE, name, noises[name], "state_error", NOISE_DEVIATIONS * noises[name])
            if rest > 0:
                self._charge(_PLAY, name, rest, "state_error")
        for name, size in zip(problem.inputs, peaks.pushes.tolist(), strict=True):
            self._add_push(name, size)

    def _add_push(self, name: str, size: float) -> None:
        if size:
            self._charge(_FORCES, name, size, "input_error")
        if (least := self._least_pushes.get(name, 0.0)) > size:
            self._charge("friction at rest (assumed)", name, least - size, "input_error")

    def _add_sensor(self, name: str, errors: Array, step: float, span: int) -> float:
        """Returns the deviation of its noise."""
        # Noise is there all the time, where play and vibration come and go.
        blocks = np.array_split(np.diff(errors), max(len(errors) // _NOISE_SAMPLES, 1))
        jitter = float(np.quantile([rms(block) for block in blocks], 0.25)) / math.sqrt(2)
        noise = math.sqrt(max(jitter**2 - step**2 / 12, 0.0))
        slow = np.abs(uniform_filter1d(errors, span)).max() - NOISE_DEVIATIONS * jitter / math.sqrt(span)
        rest = max(slow, np.abs(errors).max() - NOISE_DEVIATIONS * noise) - step / 2
        if NOISE_DEVIATIONS * noise + max(rest, 0) <= step / 2:
            return noise
        if noise > step / 4:  # less is not told from rounding
            self._charge(_NOISE, name, noise, "state_error", NOISE_DEVIATIONS * noise)
        else:
            rest += NOISE_DEVIATIONS * noise
        if rest > 0:
            self._charge(_PLAY, name, rest, "state_error")
        return noise

    @property
    def has_rest(self) -> bool:
        """Whether something was found that has no form of its own."""
        return any(effect in (_PLAY, _FORCES) for effect, *_ in self._rows)

    def _reach(self, name: str) -> float:
        low, high = self._problem.limits.get(name, UNLIMITED)
        return (high - low) / 2

    def bench(self) -> Bench:
        """With each bound that the file's own falls short of."""
        hardware = self._hardware
        needed = {
            key: {
                name: size for name, size in found.items() if size > _MEASURED_TO * getattr(hardware, key).get(name, 0)
            }
            for key, found in self._bounds.items()
            if key in _KEYS
        }

        def cover(key: str, name: str) -> str:
            if key == "push":
                return "part of input_error"
            if key == "state_offset":
                return (
                    f"a constant error of {Measurement('', name, with_room(self._bounds[key][name]), 'rad', '').amount}"
                )
            if key == "limits":
                return "a nearer limit" if name in self._limits else "the file's limit"
            if key not in needed:
                return key
            if name not in needed[key]:
                return f"the file's {key}"
            total = Measurement("", name, with_room(needed[key][name]), "s" if key == "lag" else self._unit(name), "")
            return f"{key} = {total.amount}"

        rows = tuple(
            Measurement(effect, name, size, unit, cover(key, name)) for effect, name, size, unit, key in self._rows
        )
        return Bench(
            rows,
            needed["state_error"],
            needed["input_error"],
            needed["lag"],
            self._limits,
            dict(self._bounds["offset"]),
            dict(self._bounds["state_offset"]),
        )

    def excesses(self, bench: Bench) -> list[Finding]:
        """What is too large to be a bench's roughness, or cannot be proven for this problem."""
        found, fix = list(self.failures), "Look for what is loose or rubs, and correct [model]."
        if self._problem.synthesis.input_as_state:
            for name in {**bench.input_error, **bench.lag}:
                effects = " and ".join(each.effect for each in bench.measurements if each.of == name)
                message = (
                    f"The driver of {name} shows {effects}, which no proof covers with [synthesis] input_as_state."
                )
                found.append(Finding("driver", False, message))
        for name, size in bench.input_error.items():
            if size > _MOST_PUSH * self._reach(name):
                message = (
                    f"No usual fault of a bench explains the data: it would take a push of {size:.2g} on {name}, "
                    f"which is {size / self._reach(name):.0%} of its limit. {fix}"
                )
                found.append(Finding("bench", False, message))
        for name, size in bench.state_error.items():
            if size > _MOST_ERROR * (1.0 if name in self._problem.angles else self._reach(name)):
                amount = Measurement("", name, size, self._unit(name), "").amount
                message = (
                    f"No usual fault of a bench explains the data: the sensor of {name} would have to be off "
                    f"by {amount}. {fix}"
                )
                found.append(Finding("bench", False, message))
        return found
