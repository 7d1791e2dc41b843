"""What the bring-up check found."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Finding:
    """`ok` is None for what the check cannot see. A failure's message says what to change."""

    name: str
    ok: bool | None
    message: str

    def __str__(self) -> str:
        verdict = {True: "ok", False: "FAILED", None: "unseen"}[self.ok]
        return f"{verdict:6}  {self.name}: {self.message}"


@dataclasses.dataclass(frozen=True)
class Checkup:
    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if finding.ok is False)

    @property
    def ok(self) -> bool:
        return not self.failures

    def summary(self) -> str:
        return "\n".join(map(str, self.findings))

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **dataclasses.asdict(self)}

    def __repr__(self) -> str:
        return f"Checkup(ok={self.ok}, failed={[finding.name for finding in self.failures]})"
