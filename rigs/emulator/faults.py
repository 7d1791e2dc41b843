"""Faults to inject into the emulated rig, and their spelling: `NAME[=VALUE][@START_S][+DURATION_S]`."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from offline.errors import InputError


class Fault(NamedTuple):
    """Made by `parse_fault`. It starts at once, and lasts until cleared, unless it says otherwise."""

    name: str
    amount: float = 0.0
    target: str | None = None  # a state or an input
    start_s: float | None = None  # rig time
    duration_s: float | None = None


class _Kind(NamedTuple):
    example: str
    effect: str
    default: float | None = None  # None: it takes no amount
    low: float = -math.inf
    high: float = math.inf
    target: str = ""  # "state", "input" or neither
    sudden: bool = False  # an event, with no duration


_KINDS = {
    "drop": _Kind("=0.001", "loses this share of the bytes, both ways", 0.001, 0, 1),
    "flip": _Kind("=0.001", "flips a bit in this share of the bytes, both ways", 0.001, 0, 1),
    "split": _Kind("", "delivers bytes in uneven pieces"),
    "delay": _Kind("=0.016", "delays every byte by this many seconds", 0.016, 0, 60),
    "babble": _Kind("", "sends endless junk in place of answers"),
    "junk-at-boot": _Kind("=200", "sends this many junk bytes after each boot", 200, 1, 100_000),
    "reset-on-open": _Kind("", "resets the board whenever the port is opened"),
    "reset-on-dtr": _Kind("", "resets the board when opening the port raises DTR, as on most ESP32 boards"),
    "slow-boot": _Kind("=8", "makes the board print a line at each reset, then boot for this many seconds", 8, 0, 600),
    "unplug": _Kind("@3+1", "takes the port away; the board runs on"),
    "power-loss": _Kind("@3+0.5", "cuts the power of board and motor; storage is kept"),
    "reset": _Kind("@3", "resets the board", sudden=True),
    "slow-clock": _Kind("=0.5", "runs the board at this share of its rate", 0.5, 0.01, 1),
    "emergency-stop": _Kind("@2+1", "presses the emergency stop"),
    "reversed-motor": _Kind("", "reverses every input, or the one named", target="input"),
    "blocked": _Kind("=theta@3+1", "holds a position fast: the cart or arm, unless another is named", target="state"),
    "wrong-zero": _Kind("=theta:10deg", "offsets a state's sensor", math.radians(10), target="state"),
    "wrong-scale": _Kind("=theta:4", "scales a sensor about the rest position; -1 reverses it", 4, target="state"),
    "encoder-jump": _Kind("=theta:1@3", "makes a sensor's reading jump, and stay off", 1, target="state", sudden=True),
    "push": _Kind("=omega:2@4", "adds to a true state, as a knock by hand does", 1, target="state", sudden=True),
}
FAULTS = {name: f"{name}{kind.example}: {kind.effect}" for name, kind in _KINDS.items()}

_SECONDS = r"\s*(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*s?\s*"
_SPELLING = re.compile(rf"\s*([\w -]+?)\s*(?:=([^@]+?))?(?:@{_SECONDS})?(?:(?<![=:])(?<!\de)\+{_SECONDS})?")


def parse_fault(text: str) -> Fault:
    """Such as `drop=0.001`, `unplug@3+1` or `push=omega:2@4`."""
    match = _SPELLING.fullmatch(text.strip()) if len(text) < 200 else None
    if not match:
        raise InputError(f"fault {text!r:.60}: write it as NAME[=VALUE][@START_S][+DURATION_S], such as unplug@3+1.")
    name = fault_name(match[1])
    kind, value, target = _KINDS[name], match[2] and match[2].strip(), None
    if value and kind.target and (":" in value or value.isidentifier()):
        target, _, value = (part.strip() for part in value.partition(":"))
    if value and kind.default is None:
        raise InputError(f"fault {text!r}: {name} takes no number. Write it like {name}{kind.example}.")
    start_s, duration_s = (None if part is None else float(part) for part in match.group(3, 4))
    return _in_range(Fault(name, _number(value, text) if value else kind.default or 0.0, target, start_s, duration_s))


def fault_name(written: str) -> str:
    from offline.problems.expression import suggestion  # it loads numpy, which the rig's own process does without

    name = re.sub("[ _]", "-", written.strip().lower())
    if name not in _KINDS:
        raise InputError(f"fault {written!r}: there is no such fault. {suggestion(name, _KINDS)}")
    return name


def fit_fault(fault: Fault | str, states: Sequence[str], inputs: Sequence[str], targets: Mapping[str, str]) -> Fault:
    """The fault, checked against one rig. `targets` has each fault's default state, under "" for the rest."""
    fault = parse_fault(fault) if isinstance(fault, str) else _in_range(fault._replace(name=fault_name(fault.name)))
    wanted = _KINDS[fault.name].target
    choices = {"state": states, "input": inputs, "": ()}[wanted]
    if fault.target is not None and fault.target not in choices:
        raise InputError(
            f"fault {fault.name}: the rig has no {wanted or 'use for'} {fault.target!r}. "
            f"Known here: {', '.join(choices) or 'none'}."
        )
    if wanted == "state" and fault.target is None:
        return fault._replace(target=targets.get(fault.name, targets[""]))
    return fault


def _in_range(fault: Fault) -> Fault:
    kind = _KINDS[fault.name]
    if not (math.isfinite(fault.amount) and kind.low <= fault.amount <= kind.high):
        allowed = "a finite number" if math.isinf(kind.high) else f"from {kind.low:g} to {kind.high:g}"
        raise InputError(f"fault {fault.name}: its value is {fault.amount:g}. Make it {allowed}.")
    if kind.sudden and fault.duration_s is not None:
        raise InputError(f"fault {fault.name}: it happens at one instant. Write it like {fault.name}{kind.example}.")
    return fault


def _number(value: str, text: str) -> float:
    from offline.problems.expression import ExpressionError, evaluate, parse

    try:
        return float(evaluate(parse(value, ()), {}))
    except ExpressionError as error:
        raise InputError(f"fault {text!r}: {error}") from None
