"""Fits of models with `[tolerances]`, formulas and other equilibria, against machines simulated apart."""

import dataclasses
import functools
import json
import math

import numpy as np
import pytest

import offline
from offline.certificate import Certificate
from offline.learning.regression.linearised import linearised, prior_deviations
from offline.log import Log
from offline.polynomial import Polynomial
from offline.problems.model import Model, confidence_radius
from tests.offline.learning.machines import ARM, CART, MAGNET

MACHINES = {"arm": ARM, "cart": CART, "magnet": MAGNET}


@functools.cache
def cart_fit():
    plant = {"M": 0.9, "m": 0.17, "l": 0.32, "gain": 0.9}
    log = CART.logs([plant])[0]
    return plant, log, offline.fit(CART.problem(), log)


def changed(log, **columns):
    states, inputs = ({name: columns.get(name, part[name]) for name in part} for part in (log.states, log.inputs))
    return Log(log.time, states, inputs, held_inputs=True)


@pytest.mark.parametrize(("name", "gauges"), [("arm", 2), ("cart", 1), ("magnet", 1)])
def test_plants_from_the_prior_have_a_twin_in_a_narrow_ellipsoid(name, gauges):
    machine = MACHINES[name]
    problem, plants = machine.problem(), machine.drawn(3, seed=3)
    for plant, log in zip(plants, machine.logs(plants, seconds=4), strict=True):
        fitted = offline.fit(problem, log)
        factor = fitted.model.deviations.factor
        assert not fitted.refuted
        assert not fitted.warnings
        assert machine.distance(fitted.model, plant) < 1
        assert machine.band(fitted.model) < 0.02
        assert factor.shape[1] == len(factor) - gauges
        assert not np.triu(factor, 1).any()
        assert fitted.model.deviations.eta == pytest.approx(confidence_radius(factor.shape[1], 0.99))


def test_the_ellipsoid_follows_the_curve_along_which_only_a_product_is_known():
    """The drag tells m from l, but far too faintly, so this is no gauge and the plants that fit lie on a hyperbola."""
    equation = "(m*9.81*l*sin(theta) - 0.01*sign(omega) + u)/0.015 - 1e-4*l*omega"
    machine = dataclasses.replace(
        ARM,
        tables={**ARM.tables, "tolerances": {"m": "45%", "l": "45%"}, "model": {"theta": "omega", "omega": equation}},
        rates=lambda p, x, u: ARM.rates(p, x, u) - np.array([0 * x[1], 1e-4 * p["l"] * x[1]]),
    )
    plants = [{**ARM.tables["parameters"], "m": 0.2 * ratio, "l": 0.25 / ratio} for ratio in (0.76, 1.0, 1.3)]
    for plant, log in zip(plants, machine.logs(plants), strict=True):
        deviations = offline.fit(machine.problem(), log).model.deviations
        offset = np.array([plant["m"] - 0.2, plant["l"] - 0.25]) - deviations.mean
        assert np.linalg.norm(np.linalg.solve(deviations.factor, offset)) < deviations.eta


def test_parameters_are_named_with_what_the_data_say_of_them():
    plant, _, fitted = cart_fit()
    length = next(each for each in fitted.parameters if each.name == "l")
    assert [each.name for each in fitted.parameters if each.identified] == ["l"]
    assert abs(length.value - plant["l"]) < 3 * length.deviation < 0.005
    assert (length.prior_value, length.prior_deviation) == pytest.approx((0.3, 0.015))
    assert "No log can identify M, m, gain separately" in str(fitted)
    stored = json.loads(json.dumps(fitted.to_json()))
    assert stored["parameters"]["l"]["value"] == length.value
    assert CART.distance(Model.from_json(stored["model"], fitted.model.states, fitted.model.inputs), plant) < 1


def test_without_logs_the_prior_stands():
    problem = CART.problem()
    fitted = offline.fit(problem, certificates=4)
    assert np.array_equal(fitted.model.deviations.factor, problem.model.deviations.factor)
    assert fitted.model.deviations.eta == pytest.approx(confidence_radius(4, 0.99, 4))
    assert not any(each.identified for each in fitted.parameters)


def test_the_input_that_holds_the_equilibrium_is_solved_for_again():
    plant = {"k": 7.5e-5, "m": 0.052}
    model = offline.fit(MAGNET.problem(), MAGNET.logs([plant], seconds=2)).model
    assert model.operating_point == pytest.approx([0.008, 0, 0.008 * math.sqrt(2 * 0.052 * 9.81 / 7.5e-5)], rel=1e-3)


def test_a_formula_with_unknown_terms_is_fitted_about_its_equilibrium():
    plant = {"k": 7.6e-5, "m": 0.05}
    problem = MAGNET.problem(tolerances={}, unknown={"v": {"terms": {"current^2/gap^2": 3e-5, "v": 0.5}}})
    fitted = offline.fit(problem, MAGNET.logs([plant], seconds=2))
    states, inputs = MAGNET.points(fitted.model)
    errors = np.abs(fitted.model.mean(states, inputs) - MAGNET.rates(plant, states.T, inputs[:, 0]).T)[:, 1]
    assert not fitted.refuted
    assert np.all(errors <= fitted.model.bound(states, inputs)[:, 1])
    assert MAGNET.band(fitted.model) < 0.01


def test_angles_wrap_about_the_equilibrium():
    """Here the angle's zero hangs, so the hanging log lies at the wrap, and the one held is pi."""
    equation = "(-m*9.81*l*sin(theta) - friction*sign(omega) + gain*u)/J"
    tables = {"model": {"theta": "omega", "omega": equation}, "equilibrium": {"theta": "pi"}, "limits": {"u": 0.4}}
    log = ARM.logs(ARM.drawn(1, seed=0))[0]
    usual = offline.fit(ARM.problem(), log)
    turned = offline.fit(ARM.problem(**tables), changed(log, theta=log.states["theta"] - math.pi))
    assert np.hstack(turned.linearization()) == pytest.approx(np.hstack(usual.linearization()), rel=1e-3)
    assert np.abs(turned.equations[0].data.states[:, 0] - math.pi).max() <= math.pi


def test_a_plant_beyond_its_tolerance_refutes_the_prior_until_it_is_widened():
    plant = {"M": 0.8, "m": 0.2, "l": 0.45, "gain": 1.0}
    problem, log = CART.problem(), CART.logs([plant])[0]
    fitted = offline.fit(problem, log)
    assert [finding.name for finding in fitted.check.failures] == ["prior"]
    assert "l = 0.45" in fitted.check.failures[0].message
    wider = offline.widen_prior(problem, fitted)
    again = offline.fit(wider, log)
    assert prior_deviations(wider.model)["l"] > 0.1
    assert not again.refuted
    assert CART.distance(again.model, plant) < 1


def test_a_term_that_the_physics_lacks_is_named_and_then_shares_the_ellipsoid():
    equation = "(m*9.81*l*sin(theta) + gain*u)/J"
    problem = ARM.problem(model={"theta": "omega", "omega": equation}, tolerances={"m": "30%", "gain": "30%"})
    plant = {**ARM.tables["parameters"], "m": 0.22}
    log = ARM.logs([plant])[0]
    fitted = offline.fit(problem, log)
    assert "sign(omega)" in str(fitted.check.failures)
    wider = offline.widen_prior(problem, fitted)
    again = offline.fit(wider, log)
    assert not again.refuted
    assert again.model.unknown[0].factor.shape[1] == again.model.deviations.factor.shape[1]
    assert ARM.distance(again.model, plant) < 1


def test_the_likeliest_prior_narrows_a_tolerance_that_was_not_needed():
    log = CART.logs([CART.tables["parameters"]])[0]
    likeliest = prior_deviations(offline.fit_prior(CART.problem(), log).model)
    assert (likeliest["l"], likeliest["m"]) == pytest.approx((0.0015, 0.02), rel=0.01)  # m is in a gauge


def test_a_stiff_motor_behind_a_coarse_encoder_refutes_nothing():
    """Its back-EMF all but cancels the input, so a smoothed velocity is far off in short windows."""
    machine = dataclasses.replace(
        ARM,
        tables={
            **ARM.tables,
            "parameters": {"k": 1.0},
            "tolerances": {"k": "12%"},
            "model": {"theta": "omega", "omega": "900*sin(theta) + 400*k*(10*u - omega)"},
            "limits": {"u": 2, "theta": "45 deg"},
        },
        rates=lambda p, x, u: np.array([x[1], 900 * np.sin(x[0]) + 400 * p["k"] * (10 * u - x[1])]),
        steps={"theta": math.tau / 720},
        start=(0.0, 0.0),
        control=lambda p, x, signal: 0.3 * np.sign(signal) - 0.8 * x[0],
    )
    fitted = offline.fit(machine.problem(), machine.logs([{"k": 0.93}], seconds=3))
    assert not fitted.refuted
    assert machine.distance(fitted.model, {"k": 0.93}) < 1


@pytest.mark.parametrize(("gain", "holds"), [(0.9, True), (0.8, False)])
def test_a_log_is_held_against_the_band_of_the_shared_parameters(gain, holds):
    plant, _, fitted = cart_fit()
    unlimited, bowl = (-math.inf, math.inf), Polynomial.variable(4, 0) ** 2
    certificate = Certificate("cart", bowl, 1e3, 0, {}, fitted.model, (unlimited,) * 4, (unlimited,), ("theta",))
    check = offline.check_log(certificate, CART.logs([{**plant, "gain": gain}], seconds=2, seed=1)[0])
    assert [finding.name for finding in check.findings].count("bound") == 2
    assert {finding.name for finding in check.failures} == (set() if holds else {"bound"})


def test_slips_are_named():
    _, log, _ = cart_fit()
    reversed_motor = offline.fit(CART.problem(), changed(log, force=-log.inputs["force"]))
    assert "force has the opposite sign" in str(reversed_motor.check)
    log = MAGNET.logs([MAGNET.tables["parameters"]], seconds=2)[0]
    milliamperes = offline.fit(MAGNET.problem(), changed(log, current=1000 * log.inputs["current"]))
    assert "current = 0.001 * current" in str(milliamperes.check)


def test_a_log_beyond_where_the_equations_are_defined_is_bad_input():
    log = MAGNET.logs([MAGNET.tables["parameters"]], seconds=1)[0]
    with pytest.raises(offline.InputError, match=r"no value at 0\.5 s, where gap = 0"):
        offline.fit(MAGNET.problem(), changed(log, gap=np.where(np.arange(len(log)) == 500, 0, log.states["gap"])))


@pytest.mark.parametrize("friction", ["friction*sign(omega)", "friction*sign(-2*omega)*sign(theta)*exp(omega)"])
def test_the_linearised_view_has_the_exact_values_and_slopes(friction):
    model = ARM.problem(model={"theta": "omega", "omega": f"(m*l*sin(theta) - {friction} + gain*u)/J"}).model
    view, (states, inputs) = linearised(model), ARM.points(model)
    slopes = view.unknown[0].feature_values(view.variables(states, inputs)) @ view.unknown[0].factor
    assert view.mean(states, inputs) == pytest.approx(model.mean(states, inputs))
    assert model.deviations.eta * slopes == pytest.approx(model.spread(states, inputs)[:, 1], rel=1e-3, abs=1e-6)
