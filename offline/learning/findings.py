"""The outcome of checking data against what is believed."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    name: str
    ok: bool
    message: str


@dataclass(frozen=True)
class Check:
    findings: tuple[Finding, ...] = ()

    @property
    def failures(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if not finding.ok)

    @property
    def ok(self) -> bool:
        return not self.failures

    @property
    def has_slip(self) -> bool:
        """Whether a log was misread, which no wider prior fixes."""
        return any(finding.name in ("slip", "step") for finding in self.failures)

    @property
    def causes(self) -> tuple[Finding, ...]:
        """The failures that name something in the rig, such as a deadband or a cable. No wider prior fixes these."""
        return tuple(finding for finding in self.failures if finding.name in ("driver", "range"))

    def __str__(self) -> str:
        return "\n".join(f"{'ok' if finding.ok else 'FAILED'}: {finding.message}" for finding in self.findings)

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, "findings": [asdict(finding) for finding in self.findings]}
