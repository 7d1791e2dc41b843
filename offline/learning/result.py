"""What a fit found, as values, as text and as JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any

from offline.errors import Refusal
from offline.learning.findings import Check
from offline.learning.gp import Indices, Mask
from offline.learning.regression import Regression
from offline.polynomial import Array
from offline.problems.model import Model

FORMAT = 1


@dataclass(frozen=True)
class Term:
    """One feature's weight: a correction to `[model]`."""

    name: str
    mean: float
    deviation: float
    prior_deviation: float


@dataclass(frozen=True)
class Stretch:
    """A part of a log that was left out, in that log's seconds."""

    source: str
    start: float
    end: float
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class RegressionData:
    """One row for each window in motion. Every value is the window's average."""

    log: Indices  # into the logs given
    time: Array
    states: Array
    inputs: Array
    target: Array  # the unknown term as measured
    predicted: Array
    band: Array  # eta * sigma
    used: Mask  # False where set aside

    def __repr__(self) -> str:
        return f"<RegressionData: {self.used.sum()} of {len(self.used)} windows used>"


@dataclass(frozen=True, eq=False)
class EquationFit:
    state: str
    terms: tuple[Term, ...]
    eta: float
    noise_variance: float | None  # of one sample's derivative: the stated one, or the measured one if larger
    residual: float  # rms, of a window
    window_seconds: float
    data: RegressionData
    _regression: Regression | None = field(default=None, repr=False)

    @property
    def windows(self) -> int:
        return int(self.data.used.sum())

    def __str__(self) -> str:
        width = max(len(term.name) for term in self.terms)
        basis = f"{self.windows} windows of {self.window_seconds:.3g} s, residual {self.residual:.2g}"
        lines = [f"{self.state}' = [model] plus these terms ({basis if self.windows else 'no data'}):"]
        lines += [
            f"  {term.name:<{width}}  {term.mean:>+11.4g} +- {term.deviation:<8.2g} (prior {term.prior_deviation:.3g})"
            for term in self.terms
        ]
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        return {
            "terms": [asdict(term) for term in self.terms],
            "eta": self.eta,
            "noise_variance": self.noise_variance,
            "residual": self.residual,
            "window_seconds": self.window_seconds,
            "windows": self.windows,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The model after the data. Prove against `model`, and only if it is not `refuted`."""

    model: Model
    equations: tuple[EquationFit, ...]
    check: Check
    set_aside: tuple[Stretch, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    reversals: tuple[str, ...] = ()  # where the fit shows another kind of machine than [model]
    untaught: tuple[str, ...] = ()  # what a proof needs and the logs leave as it was

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why this fit is no success, even if nothing refutes it."""
        return (*self.reversals, *self.untaught)

    @property
    def refuted(self) -> bool:
        return not self.check.ok

    def require_unrefuted(self) -> None:
        if self.refuted:
            raise Refusal(" ".join(finding.message for finding in self.check.failures))

    def linearization(self) -> tuple[Array, Array]:
        """`A` and `B` of the mean at the origin, in the physical states and inputs, without `sign` terms."""
        a, b = self.model.linearization()
        count = len(self._states)
        return (a, b) if count == len(a) else (a[:count, :count], a[:count, count:])

    @property
    def _states(self) -> list[str]:
        return [name for name in self.model.states if name not in self.model.inputs]

    def __repr__(self) -> str:
        windows = max((equation.windows for equation in self.equations), default=0)
        return (
            f"<Fit{' (refuted)' * self.refuted} from {windows} windows, {len(self.set_aside)} stretches set aside: "
            f"{self.model!r}>"
        )

    def __str__(self) -> str:
        aside = [f"{s.source}, {s.start:.2f} to {s.end:.2f} s: {s.reason}" for s in self.set_aside]
        sections = {
            "Mean model": repr(self.model).removeprefix("Model(").removesuffix(")").split("; "),
            "Set aside": aside[:12] + [f"and {len(aside) - 12} more"] * (len(aside) > 12),
            "Not identified": self.unidentified,
            "Notes": [note for note in self.notes if note not in self.warnings],
            "Model check": str(self.check).splitlines(),
            "Warnings": self.warnings,
        }
        listed = ["\n  ".join([f"{title}:", *lines]) for title, lines in sections.items() if lines]
        return "\n".join([*map(str, self.equations), *listed])

    def to_json(self) -> dict[str, Any]:
        a, b = self.linearization()
        return {
            "format": FORMAT,
            "states": self._states,
            "inputs": list(self.model.inputs),
            "linearization": {"A": a.tolist(), "B": b.tolist()},
            "refuted": self.refuted,
            "equations": {equation.state: equation.to_json() for equation in self.equations},
            "set_aside": [asdict(stretch) for stretch in self.set_aside],
            "unidentified": list(self.unidentified),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "check": self.check.to_json(),
            "model": self.model.to_json(),
        }
