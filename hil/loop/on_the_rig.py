"""The steps that drive the rig: exploring under a certificate, and leaving it with the last one."""

from collections.abc import Callable

from firmware_bridge import Bundle
from hil.bringup.rest_test import require_sound_zero
from hil.loop.checking import tripped
from hil.loop.exploring import Exploration, describe_health
from hil.loop.session import Session
from hil.loop.swing_up import get_up
from hil.runs import run_folder
from hil.runs.run import Round, SwingUp
from offline.errors import Refusal


def explore(session: Session) -> None:
    last, run = session.last, session.run
    bundle = session.bundle(last.certificate)
    get_ready(session, bundle)
    exploration = Exploration(session.client, last, run_folder.log_path(run.folder, last.number))
    gather(session, exploration, bundle, run.settings.seconds or run.problem.exploration.seconds, lambda done: done)
    if session.last.health:
        session.note(f"Explored: {describe_health(session.last.health)}.")


def get_ready(session: Session, bundle: Bundle) -> None:
    """Push, test the zero if that is due, and swing up if that is asked for. Otherwise exploring waits for a hand."""
    problem = session.run.problem
    session.push(bundle)
    if problem.exploration.swing_up and any(map(tripped, session.trials)):
        raise Refusal("The machine fell in the trial, and does not swing up again unasked. Let it come to rest.")
    require_sound_zero(session.client, problem, session.note)
    if swing := get_up(session.client, problem, session.watcher, session.last.number):
        session.run = run_folder.set_swing_up(session.run, SwingUp(swing.recording.log, swing.tries, swing.seconds))


def gather(
    session: Session, exploration: Exploration, bundle: Bundle, seconds: float, as_stored: Callable[[Round], Round]
) -> None:
    """Explore, and store what came of it as the last round, however it ends."""
    settings, on = session.run.settings, session.run.settings.on
    if on == "host" and bundle.band is not None:
        session.note("This region is proven only for inputs that the rig itself keeps near its own, so it explores.")
        on = "rig"
    try:
        exploration.run(bundle, seconds, settings.seed, on, lambda status: session.show("exploring", status))
    finally:
        result = exploration.result()
        session.save(rounds=(*session.run.rounds[:-1], as_stored(result)), _fit=None)
    if result.log is None:
        raise Refusal("The rig explored, but no sample came. Check the link with `upright check`.")


def publish(session: Session) -> None:
    status = session.push(session.bundle(session.last.certificate))
    session.run = run_folder.publish(session.run, session.pushed)
    mode = "is balancing under it" if status.running else "is off"
    stored = "" if status.stored else " It stores it once its actuator is next off."
    session.note(f"The rig has confirmed the final controller, and {mode}.{stored}")
