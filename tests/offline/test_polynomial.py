import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyder, polyval2d

from offline.polynomial import Polynomial, monomials
from offline.sos.form import Form, substitution

polynomials = st.dictionaries(st.sampled_from(monomials(2, 0, 4)), st.integers(-5, 5)).map(lambda t: Polynomial(2, t))
POINTS = np.random.default_rng(0).normal(size=(6, 2))


def grid(polynomial):
    table = np.zeros((5, 5))
    table[tuple(polynomial.powers.T)] = polynomial.coefficients
    return table


def reference(table, points=POINTS):
    return polyval2d(*points.T, table)


@given(polynomials, polynomials)
def test_arithmetic_agrees_with_numpy(p, q):
    a, b = reference(grid(p)), reference(grid(q))
    assert (p * q - 2 * p + 1)(POINTS) == pytest.approx(a * b - 2 * a + 1)
    assert (Form.of(p) * Form.of(q) - Form.of(p)).polynomial() == p * q - p
    assert p.derivative(1)(POINTS) == pytest.approx(reference(polyder(grid(p), axis=1)))
    assert Form.of(p).derivative(np.array([0, 1.0])).polynomial() == p.derivative(1)
    assert Polynomial.from_json(p.to_json(), 2) == p


@given(polynomials)
def test_changes_of_coordinates(p):
    frame = np.array([[2.0, -1], [0.5, 3]])
    expected = reference(grid(p), POINTS @ frame.T)
    assert p.compose([Polynomial.linear(row) for row in frame])(POINTS) == pytest.approx(expected)
    assert Form.of(p).transformed(substitution(frame, p.degree)).polynomial()(POINTS) == pytest.approx(expected)


def test_a_product_of_forms_is_right_to_first_order():
    rng = np.random.default_rng(0)
    a, b, step = Form(2, {(): rng.normal(size=(6, 4))}), Form(2, {(): rng.normal(size=(3, 4))}), 1e-4 * np.ones(3)
    exact = (a.moved(step) * b.moved(step)).parts[()]
    assert (a * b).moved(step).parts[()] == pytest.approx(exact, abs=1e-6)
    assert (a * b).value().parts[()] != pytest.approx(exact, abs=1e-6)
