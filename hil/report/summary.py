"""A run in words and numbers: its warnings, headline figures and tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hil.report.gallery import planes_of
from hil.report.outline import area, outline
from hil.report.truth import TrueSets
from hil.runs.measures import (
    NOT_PROVEN,
    figures,
    inner_text,
    inner_warning,
    leading_state,
    pushed_state,
    range_text,
    recovery_text,
    release_text,
)
from hil.runs.run import Round, Run
from hil.units import number, resting_place, units_of
from offline.certificate import Certificate
from offline.checker.verdict import Verdict
from offline.learning.result import EquationFit, Fit


@dataclass(frozen=True)
class Notice:
    title: str
    text: str


@dataclass(frozen=True)
class Headline:
    value: str
    meaning: str


@dataclass(frozen=True)
class Table:
    """The first cell of each row is its heading."""

    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]


_ENDINGS = {
    "running": "This run has not finished",
    "interrupted": "This run was interrupted",
    "stopped": "This run stopped early",
    "refuted": "The data refuted the model",
}
_OUTCOMES = {
    "prior": "the prior",
    "improved": "improved",
    "kept": "last one kept",
    "replaced": "last one replaced",
    "fitted": "the logs",
}


def _percent(share: float) -> str:
    return f"{number(100 * share)}%"


def _milliseconds(seconds: float) -> str:
    return f"{number(1000 * seconds)} ms"


_HEALTH: dict[str, tuple[str, Callable[[float], str]]] = {
    "samples": ("Samples", "{:,}".format),
    "lost_samples": ("Samples lost", "{:,}".format),
    "gaps": ("Gaps", "{:,}".format),
    "damaged_frames": ("Damaged frames", "{:,}".format),
    "retries": ("Retries", "{:,}".format),
    "fallback_share": ("Certified controller took over", _percent),
    "late_share": ("Host's input came late", _percent),
    "peak_level_share": ("Highest V / level", number),
    "worst_tick_s": ("Longest tick", _milliseconds),
    "host_loop_s": ("Host loop, median", _milliseconds),
}


def is_refuted(run: Run) -> bool:
    """The fit counts too: a run that was cut short may hold data that its loop never got to check."""
    return run.status == "refuted" or run.rounds[-1].refuted or bool(run.fit and run.fit.refuted)


def warnings_of(run: Run, verdict: Verdict) -> list[Notice]:
    """What the reader must know before any figure."""
    notices, last = [], run.rounds[-1].number
    if not verdict.ok:
        notices.append(Notice("The proof was rejected", f"Do not use this certificate: {verdict.reason}"))
    refuted = is_refuted(run)
    if run.status != "finished" or refuted:
        outcome = (
            "Do not rely on any region below: each rests on a model that the data contradict."
            if refuted
            else f"No final certificate was issued. The figures below are those of round {last}, the last one reached."
        )
        notices.append(Notice(_ENDINGS["refuted" if refuted else run.status], f"{outcome}\n{run.message}".strip()))
    elif earlier := [str(round_.number) for round_ in run.rounds if round_.refuted]:
        text = f"A check failed in round {', '.join(earlier)}; see the model check. Rely only on the final certificate."
        notices.append(Notice("The data refuted an earlier model", text))
    if verdict.ok and not refuted and (text := inner_warning(run.rounds[-1].certificate)):
        notices.append(Notice("The machine is not proven to settle", text))
    return notices


def origin_of(run: Run) -> Notice:
    """Where the data came from."""
    settings = run.settings
    if run.kind == "synth":
        source = f"the problem file and {len(run.logs)} log(s)" if run.logs else "the problem file alone"
        return Notice("No rig was run", f"This certificate comes from {source}.")
    details = [
        f"Seed {settings.seed}.",
        f"The controller ran {'on the host' if settings.on == 'host' else 'in the firmware'}.",
    ]
    if settings.board:
        details.append(f"Board: {settings.board}.")
    if settings.faults:
        details.append(f"Injected faults: {', '.join(map(str, settings.faults))}.")
    if run.emulated:
        physics = f"the simulator {settings.plant}" if settings.plant else "the equations in the rig file"
        lead = "The rig was emulated", f"No hardware took part: all data came from {physics}."
    else:
        lead = f"Rig on {settings.port}", "The data came from the device on that port."
    return Notice(lead[0], " ".join([lead[1], *details]))


def notes_of(run: Run) -> list[str]:
    """The run's notes, but for those on its fit, which stand beside the fit."""
    elsewhere = (*run.fit.notes, *run.fit.unidentified, "Set aside ") if run.fit else ()
    return [note for note in run.notes if not note.startswith(elsewhere)]


def headlines(run: Run, true: TrueSets) -> list[Headline]:
    first, last = run.rounds[0].certificate, run.rounds[-1].certificate
    plane, name = planes_of(last)[0], leading_state(last)
    index, has_a_guard = last.states.index(plane[0]), not last.recovery or last.recovery.band is None
    rest = f", with all other states at {resting_place(last.model)}" if len(last.states) > 1 else ""
    what = f"proven recovery from a release of {name}" if last.recovery else f"certified range of {name}"
    lines = [Headline(release_text(last, name), what + rest)]
    if last.recovery and (rate := pushed_state(last)) and (push := recovery_text(last, rate)) != NOT_PROVEN:
        lines.append(Headline(push, f"proven recovery from a push, as a step in {rate}"))
    if len(run.rounds) > 1:
        when, before = "in round 0" if run.first_logs else "before learning", release_text(first, name)
        if last.recovery:
            lines.append(Headline(before, f"proven release {when}"))
        else:
            growth = _growth(last, first) + "\N{MULTIPLICATION SIGN}"
            lines.append(Headline(growth, f"the region's {_size_word(run)} {when}, when it reached {before}"))
    whole = true.slices.get(plane) if has_a_guard else None  # any other region is small by design
    if whole and not isinstance(whole, tuple) and whole.area and not whole.cut_off:
        drawn = outline(last, (index, last.states.index(plane[1])), projected=False)
        where = f", in the slice on {' and '.join(plane)}" if len(last.states) > 2 else ""
        lines.append(
            Headline(f"about {area(drawn) / whole.area:.0%}", f"of the true recoverable area is in the region{where}")
        )
    if last.inner_level > 0 or last.inner_set:
        lines.append(Headline(inner_text(last, name), f"range into which {name} is proven to settle (ultimate bound)"))
    return lines


def state_table(run: Run) -> Table:
    last = run.rounds[-1].certificate
    units, rows = units_of(last.model, last.angles), []
    reach, extent = figures(last).reach, figures(last).extent
    for i, name in enumerate(last.states):
        unit = units[name]
        settled = inner_text(last, name)
        limit = unit.show_range(last.state_limits[i])
        rows.append([name, unit.show_reach(reach[name]), unit.show_reach(extent[name]), settled, limit])
    degrees = ", with angles in degrees" if last.angles else ""
    what = "The recovery and the region" if last.recovery else "The region of attraction"
    caption = f"{what} along each state, in the problem file's units{degrees}."
    if last.model.operating_point.any():
        held = ", ".join(f"{name} = {unit.show(unit.centre)}" for name, unit in units.items() if unit.centre)
        caption += f" The equilibrium has {held}."
    others = f"Others at {resting_place(last.model)}"
    head = ["State", others, "At its widest", "Ultimate bound", "Limit"]
    if run.covered:
        caption += " Beyond the explored range, the certificate rests on the model's form."
        head.insert(3, "Explored")
        for row in rows:
            row.insert(3, range_text(last, run.covered, row[0]) or "not logged")
    if last.recovery:
        head[1:3] = "Recovers from", f"Region, others at {resting_place(last.model)}", "Region, at its widest"
        for row in rows:
            row.insert(1, recovery_text(last, row[0]))
    return Table(caption, head, rows)


def round_table(run: Run) -> Table:
    last = run.rounds[-1].certificate
    name, first = leading_state(last), run.rounds[0].certificate
    rows = [
        [
            str(round_.number),
            _OUTCOMES[round_.outcome] + (", refuted" if round_.refuted else ""),
            release_text(round_.certificate, name),
            _growth(round_.certificate, first),
            _gathered(round_),
        ]
        for round_ in run.rounds
    ]
    head = [
        "Round",
        "Certificate",
        f"{'Release' if last.recovery else 'Range'} of {name}",
        f"Relative {_size_word(run)}",
        "Explored",
    ]
    return Table("Each round's certificate, and the data then gathered under it.", head, rows)


def _gathered(round_: Round) -> str:
    parts = [f"trial of {round_.trial.seconds:.1f} s{', passed' if round_.tried else ''}"] if round_.trial else []
    if round_.log:
        parts.append(f"{round_.log.seconds:.1f} s{'' if round_.explored else ', cut short'}")
    return "; ".join(parts) or "none"


def term_table(equation: EquationFit) -> Table:
    rows = [[term.name, *map(number, (term.mean, term.deviation, term.prior_deviation))] for term in equation.terms]
    caption = f"What is added to the model of {equation.state}', in SI units."
    return Table(caption, ["Term", "Weight", "Standard deviation", "Before data"], rows)


def parameter_table(fit: Fit) -> Table:
    rows = []
    for each in fit.parameters:
        learned = f"{each.value:.4g} ± {each.deviation:.2g}" if each.identified else "not identified"
        rows.append([each.name, learned, f"{each.prior_value:.4g} ± {each.prior_deviation:.2g}"])
    caption = "Each parameter that has a tolerance, with its standard deviation, in the problem file's units."
    return Table(caption, ["Parameter", "Learned", "Before data"], rows)


def bench_table(run: Run) -> Table | None:
    bench = run.rounds[-1].bench
    rows = [[each.effect, each.of, each.amount, each.covered_by] for each in bench.measurements] if bench else []
    caption = "What the logs show of the sensors, the drive and the joints, beyond the problem file's model."
    return Table(caption, ["Found", "In", "Size", "The proof covers it as"], rows) if rows else None


def health_table(run: Run) -> Table | None:
    healths = {round_.number: round_.health for round_ in run.rounds if round_.health}
    rows = []
    for key, (title, show) in _HEALTH.items():
        values = [health.get(key) for health in healths.values()]
        if any(value is not None for value in values) and (key != "late_share" or run.settings.on == "host"):
            rows.append([title, *("not measured" if value is None else show(value) for value in values)])
    hardware = run.problem.hardware
    if not rows or not hardware:
        return None
    caption = (
        f"{hardware.rate_hz:g} Hz (a tick of {_milliseconds(1 / hardware.rate_hz)}), a delay of {hardware.delay_ticks} "
        f"tick(s), {hardware.baud:,} baud."
    )
    if run.emulated:
        caption += " The link and the clock were emulated."
    return Table(caption, ["Round", *map(str, healths)], rows)


def _growth(certificate: Certificate, first: Certificate) -> str:
    ratio = figures(certificate).volume / figures(first).volume
    return f"{ratio:.2f}" if 0.1 <= ratio < 10 else number(ratio)


def _size_word(run: Run) -> str:
    return {1: "length", 2: "area"}.get(len(run.rounds[-1].certificate.states), "volume")
