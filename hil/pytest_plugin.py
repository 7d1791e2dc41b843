"""The `emulated_rig` fixture. pytest loads this in every project that has Upright installed, so it imports nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pathlib import Path

    from rigs import EmulatedRig


@pytest.fixture
def emulated_rig() -> Iterator[Callable[..., EmulatedRig]]:
    """Starts Upright's emulated rigs, and ends them with the test: `emulated_rig("pendulum", seed=1, faults=["drop"])`.

    It takes a rig file or a shipped rig's name, and the options of `rigs.EmulatedRig`.
    """
    from rigs import EmulatedRig

    with ExitStack() as started:

        def start(rig: str | Path, **options: Any) -> EmulatedRig:
            return started.enter_context(EmulatedRig(rig, **options))

        yield start
