"""The report, as a browser shows it."""

import dataclasses
import html
import json
import math
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from scipy.optimize import brentq

import hil
import offline
from hil.report.gallery import planes_of
from hil.report.truth import true_rig, true_sets
from offline import region
from offline.learning import Finding

ROOT = Path(__file__).parents[3]
MARKUP = "</title><img src=x id=injected> & $\\frac$ {{ 7*7 }} 倒立振子 " + "w" * 80
WIDTHS_PX = (320, 1280)

# The report allows no script, so a page around it does the measuring.
MEASURE = """
function clippedLabels(image) {
  const holder = document.body.appendChild(document.createElement("div"));
  holder.innerHTML = new TextDecoder().decode(Uint8Array.from(atob(image.src.split(",")[1]), c => c.charCodeAt(0)));
  const edge = holder.firstChild.getBoundingClientRect();
  const clipped = [...holder.querySelectorAll("text")].filter(text => {
    const box = text.getBoundingClientRect();
    if (!text.getClientRects().length) return false;  // not displayed, like an animation's still copy
    return Math.min(box.left - edge.left, edge.right - box.right, box.top - edge.top, edge.bottom - box.bottom) < -1;
  });
  holder.remove();
  return clipped.map(text => text.textContent);
}
onload = () => {
  const pages = {};
  for (const frame of document.querySelectorAll("iframe")) {
    const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
    all("details").forEach(details => details.open = true);
    pages[frame.id] = {
      title: page.title,
      text: page.body.innerText,
      sections: Object.fromEntries(all("section, #proven, #assumed").map(each => [each.id, each.innerText])),
      alerts: all("[role=alert]").map(each => each.innerText),
      headlines: all("dt").map(each => each.innerText),
      figures: all("#regions figure").map(each => each.innerText),
      keys: all(".keys li").map(each => each.innerText),
      images: all("img").map(each => ({alt: each.alt, drawn: each.naturalWidth > 0, clipped: clippedLabels(each)})),
      addresses: all("[src], [href]").map(each => (each.src || each.href).slice(0, 5)),
      overflow_px: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      foreign: all("#injected, script").length,
    };
  }
  document.body.textContent = JSON.stringify(pages);
};
"""


@pytest.fixture(scope="module")
def runs(learned, tmp_path_factory):
    folder, tank = tmp_path_factory.mktemp("synth"), learned("tank")
    first, last = tank.rounds

    def changed(*, settings=(), **changes):
        return dataclasses.replace(tank, settings=dataclasses.replace(tank.settings, **dict(settings)), **changes)

    def synth(name, path, logs=()):
        return hil.synth(path, logs, out=folder / name, report=False)

    inflated = dataclasses.replace(last.certificate, level=4 * last.certificate.level)
    one_sample = offline.Log([0.0], {"x": [0.1]}, {"u": [0.0]})
    unchecked = dataclasses.replace(first, log=learned("wrong-tank").logs[0], findings=())
    failed = dataclasses.replace(first, notes=(MARKUP,), findings=(Finding("bound", False, MARKUP),))
    return {
        **{name: learned(name) for name in ("pendulum", "reaction-wheel", "tank", "wrong-tank")},
        "no inputs": synth("plain", ROOT / "examples/van-der-pol-fixed.toml"),
        "no logs": synth("prior", ROOT / "examples/two-inputs.toml"),
        "given logs": synth("fitted", tank.problem_path, tank.logs),
        "interrupted": changed(
            status="interrupted", rounds=(hil.Round(0, first.certificate, "prior", log=one_sample),), _fit=None
        ),
        "unchecked": changed(status="interrupted", rounds=(unchecked,), _fit=None),
        "rejected": changed(rounds=(first, dataclasses.replace(last, certificate=inflated))),
        "simulator": changed(settings={"plant": "mine:Tank"}),
        "markup": changed(
            problem=dataclasses.replace(tank.problem, name=MARKUP),
            settings={"port": MARKUP + "\udcff"},
            notes=(MARKUP,),
            rounds=(failed, last),
        ),
    }


@pytest.fixture(scope="module")
def shown(runs, tmp_path_factory):
    """`shown[run, width]`: what Chromium found. One start of the browser serves every test."""
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if not browser:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH")
    folder, frames = tmp_path_factory.mktemp("browser"), []
    for name, run in runs.items():
        page = html.escape(hil.write_report(run, folder / "report.html").read_text(encoding="utf-8"))
        frames += [f'<iframe id="{name}@{width}" width="{width}" srcdoc="{page}"></iframe>' for width in WIDTHS_PX]
    harness = folder / "harness.html"
    harness.write_text(f'<meta charset="utf-8"><script>{MEASURE}</script><body>{"".join(frames)}', encoding="utf-8")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", "hide-scrollbars", f"user-data-dir={folder / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags), "--dump-dom", harness.as_uri()]
    dumped = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True).stdout
    pages = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dumped, re.DOTALL)[1]))
    return {(name, width): pages[f"{name}@{width}"] for name in runs for width in WIDTHS_PX}


@pytest.fixture(scope="module")
def pages(shown):
    return {name: page for (name, width), page in shown.items() if width == WIDTHS_PX[-1]}


@pytest.mark.slow
def test_every_page_is_whole_in_itself_and_fits_a_phone(shown):
    for key, page in shown.items():
        assert set(page["addresses"]) == {"data:"}, key
        assert page["overflow_px"] <= 0, key
        assert page["images"], key
        for image in page["images"]:
            assert image["drawn"] and len(image["alt"]) > 30 and not image["clipped"], (key, image)
        assert not re.search(r"\b(nan|None|inf)\b", page["text"]), key


@pytest.mark.slow
def test_it_leads_with_the_result_in_degrees_and_the_checkers_verdict(pages, runs):
    page, certificate = pages["pendulum"], runs["pendulum"].certificate
    assert " ".join(page["sections"]) == "result recovery lqr proof proven assumed regions learned time check health"
    for proven, headline in zip(map(math.degrees, region.recovery(certificate)[:, 1]), page["headlines"], strict=False):
        assert 0.97 * proven < float(re.search(r"([\d.]+)°(/s)?$", headline)[1]) <= proven
    verdict = offline.verify(certificate)
    assert all(claim in page["sections"]["proven"] for claim in verdict.proven)
    assert all(claim in page["sections"]["assumed"] for claim in verdict.assumed)
    assert not page["alerts"]


@pytest.mark.slow
def test_the_share_of_the_recoverable_area_matches_the_known_answer(pages, runs):
    share = float(re.fullmatch(r"about (\d+)%", pages["pendulum"]["headlines"][3])[1])
    assert share == pytest.approx(100 * region.volume(runs["pendulum"].certificate) / 8.271, abs=1.5)


def test_the_recoverable_range_of_one_state_matches_the_closed_form(learned):
    run = learned("tank")
    ends = [brentq(lambda x, u=u: x + 0.3 * x**3 + u, -2, 2) for u in (0.7, -1)]
    assert true_sets(run, true_rig(run), [("x",)]).slices["x",] == pytest.approx(ends, abs=1e-3)


@pytest.mark.slow
def test_it_is_plain_where_the_data_came_from_and_the_truth_shows_only_when_known(pages):
    for name in ("pendulum", "tank"):
        assert "(emulated)" in pages[name]["title"]
        assert pages[name]["text"].index("The rig was emulated") < pages[name]["text"].index("Result")
        assert {"true recoverable set", "true term"} <= set(pages[name]["keys"])
    assert "emulated" in pages["simulator"]["title"] and "mine:Tank" in pages["simulator"]["text"]
    for name in ("simulator", "markup", "given logs"):
        assert not {"true recoverable set", "true term"} & set(pages[name]["keys"])
    assert "emulated" not in pages["markup"]["text"]


@pytest.mark.slow
def test_beyond_two_states_the_true_set_is_on_slices_and_trajectories_on_projections(pages):
    figures = pages["reaction-wheel"]["figures"]
    found = [("sliced" in text, "true recoverable set" in text, "trajectories" in text) for text in figures]
    assert found == [(False, False, True), (True, True, False)] * 2


@pytest.mark.parametrize(
    ("name", "planes"),
    [
        ("cart-pole", [("theta", "omega"), ("x", "v")]),
        ("reaction-wheel", [("theta", "omega"), ("theta", "spin")]),
        ("pendulum-paper", [("theta", "omega"), ("theta", "torque")]),
    ],
)
def test_every_state_is_on_some_plane(certified, name, planes):
    problem = offline.load_problem(ROOT / f"rigs/{name}.toml")
    any_certificate = certified("examples/cubic.toml")
    assert planes_of(dataclasses.replace(any_certificate, model=problem.model, angles=problem.angles)) == planes


@pytest.mark.parametrize(
    ("name", "alert"),
    [("wrong-tank", "refuted the model"), ("unchecked", "refuted the model"), ("rejected", "proof was rejected")],
)
@pytest.mark.slow
def test_a_certificate_that_does_not_stand_is_never_shown_as_a_result(pages, name, alert):
    page = pages[name]
    assert alert in page["alerts"][0]
    assert page["text"].index(alert) < page["text"].index("emulated") < page["text"].index("No result")
    assert not page["headlines"]
    assert "proof" not in page["sections"] if name == "rejected" else "checks failed" in page["sections"]["check"]


@pytest.mark.slow
def test_an_interrupted_run_says_so_first(pages):
    assert "interrupted" in pages["interrupted"]["alerts"][0]
    assert pages["interrupted"]["sections"]["result"].startswith("Result so far")


@pytest.mark.slow
def test_synth_pages_have_only_what_there_is(pages):
    assert "no unknown terms" in pages["no inputs"]["sections"]["learned"]
    assert "prior's confidence ellipsoid" in pages["no logs"]["sections"]["learned"]
    assert "not checked against any data" in pages["no logs"]["sections"]["check"]
    assert "checks passed" in pages["given logs"]["sections"]["check"]
    for name in ("no inputs", "no logs", "given logs"):
        assert "No rig was run" in pages[name]["text"] and "health" not in pages[name]["sections"]
        assert ("time" in pages[name]["sections"]) == (name == "given logs")


@pytest.mark.slow
def test_a_model_that_is_read_through_sensors_is_not_called_exact(tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text(
        'states = ["x"]\ninputs = ["u"]\nparameters = { a = 1 }\ntolerances = { a = "10%" }\n'
        'model = { x = "a*x + u" }\nlimits = { u = 2, x = 1 }\nhardware = { rate_hz = 20 }\n'
        'sensors = { gauge = { reads = "2*x", error = 0.01 } }\n'
    )
    page = (hil.synth(rig, out=tmp_path / "run", time=0).folder / "report.html").read_text(encoding="utf-8")
    assert "prior's confidence ellipsoid" in page and "model is taken as exact" not in page


@pytest.mark.slow
def test_link_health_is_the_runs_own(pages, runs):
    samples = runs["pendulum"].rounds[0].health["samples"]
    assert re.search(rf"Samples\s+{samples:,}\s+Samples lost\s+0", pages["pendulum"]["sections"]["health"])


@pytest.mark.slow
def test_users_text_stays_text(pages):
    page = pages["markup"]
    assert not page["foreign"]
    assert page["title"].startswith(MARKUP)
    assert page["text"].count(MARKUP) == 5
    assert "refuted an earlier model" in page["alerts"][0]


def test_a_run_without_a_certificate_has_no_report(learned):
    with pytest.raises(offline.Refusal, match="nothing to report"):
        hil.write_report(dataclasses.replace(learned("tank"), rounds=(), status="running"))
