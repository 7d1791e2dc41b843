"""The tick of `SafeController` as one C header, for firmware that is not Upright's."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.guards import observer_of
from firmware_bridge.bundles.packing import make_bundle
from firmware_bridge.bundles.unpacking import Sum, unpack
from firmware_bridge.c.toolchain import C_SOURCES
from firmware_bridge.host.promises import assumptions, promises
from firmware_bridge.host.safe import plain_rig
from firmware_bridge.machine.rig_config import Sensing
from offline.certificate import Certificate, Sampling
from offline.errors import InputError
from offline.textfile import write_atomically

HEADER_FILE = "upright_controller.h"
_TERMS_IN_A_LINE = 3


def export_header(certificate: Certificate, folder: str | Path, *, overwrite: bool = False) -> Path:
    """Writes `upright_controller.h` into the folder, once the proof is checked. Returns the file's path."""
    text, path = header_text(certificate, make_bundle(certificate)), Path(folder, HEADER_FILE)
    if Path(folder).is_file():
        raise InputError(f"{folder}: is a file. Name a folder for {HEADER_FILE}.")
    if not overwrite and path.is_file() and path.read_bytes() not in (b"", text.encode()):
        raise InputError(f"{path}: is already there. Add --force to replace it, or give another folder.")
    write_atomically(path, text.encode())
    return path


def header_text(certificate: Certificate, bundle: Bundle) -> str:
    """`bundle` is the certificate's own."""
    if certificate.sampling is None:
        raise InputError(
            f"{certificate.name}: the certificate assumes continuous control, so it has no tick to write. "
            "Add a [hardware] table with rate_hz to its problem file, and run `upright synth` again."
        )
    if not observer_of(certificate):
        raise InputError(
            f"{certificate.name}: the certificate is of format 1, and has no observer. Run `upright synth` again."
        )
    header, limits = bundle.header, bundle.recovery if bundle.format > 2 else bundle.header
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(C_SOURCES / "header"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(single=_single, remark=_remark, sum=_sum)
    return templates.get_template(f"{HEADER_FILE}.j2").render(
        name=certificate.name,
        version=version("upright"),
        promises=list(promises(certificate)),
        assumptions=list(assumptions(certificate)),
        states=certificate.states,
        inputs=certificate.inputs,
        readings=_reading_names(certificate, bundle),
        has_sensors=certificate.sampling.sensors is not None,
        outside=0 if certificate.input_as_state else certificate.sampling.outside_delay_ticks,
        channels=_channels(certificate, bundle, limits["jump_counts"].tolist()),
        header=header,
        equilibrium=bundle.extension["equilibrium"],
        held=bundle.extension["held"],
        trip=limits["trip_level"],
        widens=bool(certificate.recovery and certificate.recovery.input_limits),
        law=unpack(bundle),
    )


def _channels(certificate: Certificate, bundle: Bundle, jumps: Sequence[int]) -> list[dict[str, Any]]:
    """How each of the rig's states is read: from its `place` in the readings, by its `mix` of them, or not at all."""
    sampling, names = certificate.sampling, _reading_names(certificate, bundle)
    assert sampling
    steps, channels = {encoder.position: encoder.step for encoder in sampling.encoders}, []
    for i, (name, channel) in enumerate(zip(bundle.states, plain_rig(certificate, bundle).channels, strict=True)):
        is_direct = i in steps or (sampling.sensors is None and channel.sensing != Sensing.VELOCITY)
        channels.append(
            {
                "place": names.index(name) if is_direct else None,
                "mix": "" if is_direct else _mix(sampling, i),
                "wraps": channel.wraps,
                "step": steps.get(i),
                "turn_counts": channel.turn_counts,
                "jump_counts": jumps[i],
            }
        )
    return channels


def _reading_names(certificate: Certificate, bundle: Bundle) -> list[str]:
    sampling = certificate.sampling
    assert sampling
    if sampling.sensors is None:
        return list(bundle.states)
    return [*(bundle.states[each.position] for each in sampling.encoders), *(each.name for each in sampling.sensors)]


def _mix(sampling: Sampling, state: int) -> str:
    """As `mixed` in upright_sense.c adds it up. Empty where the state has no reading."""
    if sampling.mixing is None:
        return ""
    *weights, constant = sampling.mixing[state]
    count = len(sampling.encoders)
    by_encoder = sorted((f"y[{each.position}]", weights[k]) for k, each in enumerate(sampling.encoders))
    terms = [("", constant), *by_encoder, *((f"reading[{k}]", weights[k]) for k in range(count, len(weights)))]
    return _added([(weight, factor) for factor, weight in terms if weight], 12)


def _single(value: float) -> str:
    """The shortest literal of this float32."""
    return f"{np.float32(value)!s}f"


def _remark(text: str) -> str:
    """Users' words, as part of one line of a comment. Nothing in them can end it, start another, or be a trigraph."""
    printable = "".join(each if each.isprintable() else " " for each in text).replace("\\", "/")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)


def _sum(terms: Sum, array: str, indent: int = 8) -> str:
    def product(factors: Sequence[int]) -> str:
        text = " * ".join(f"{array}[{i}]" for i in factors)
        return f"({text})" if len(factors) > 1 else text

    return _added([(weight, product(factors)) for weight, factors in terms], indent) or "0.0f"


def _added(terms: Sequence[tuple[float, str]], indent: int) -> str:
    """C adds from the left, as the rig does."""
    text = ""
    for k, (weight, factor) in enumerate(terms):
        term = _single(abs(weight)) + (factor and f" * {factor}")
        gap = " " if k % _TERMS_IN_A_LINE else "\n" + " " * indent
        text += f"{gap}{'-' if weight < 0 else '+'} {term}" if k else f"{'-' * (weight < 0)}{term}"
    return text
