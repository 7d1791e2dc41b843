"""What only an emulated rig can tell: its true dynamics, and all that can be recovered on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from hil.run import Run
from offline.errors import UprightError

if TYPE_CHECKING:
    from hil.validation import Slice
    from rigs.rig import Rig

Plane = tuple[str, ...]
_GRID_POINTS = 71


@dataclass(frozen=True)
class TrueSets:
    slices: Mapping[Plane, "Slice"] = field(default_factory=dict)
    note: str = ""  # what they are, or why there are none


def true_rig(run: Run) -> "Rig | None":
    """None unless the rig file's own equations drove the run."""
    if not run.emulated or run.settings.plant:
        return None
    from rigs.rig import load_rig

    return load_rig(run.problem_path)


def true_sets(run: Run, rig: "Rig | None", planes: Sequence[Plane]) -> TrueSets:
    if rig is None:
        return TrueSets(note="The true recoverable set is not known for another program's simulator." * run.emulated)
    physical = [plane for plane in planes if len(plane) == 2 and set(plane) <= set(run.problem.states)]
    if not physical:
        return TrueSets(note="The true recoverable set is drawn only for rigs with two states or more.")
    from hil.validation import recoverable_slice

    certificate = run.rounds[-1].certificate
    try:
        slices = {p: recoverable_slice(rig, p, certificate=certificate, points=_GRID_POINTS) for p in physical}
    except UprightError as error:
        return TrueSets(note=f"The true recoverable set could not be found: {error}")
    notion = slices[physical[0]].notion
    return TrueSets(slices, f"True recoverable set: {notion[0].lower()}{notion[1:]} The learner never saw it.")
