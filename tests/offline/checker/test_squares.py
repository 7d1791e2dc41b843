import numpy as np
from flint import fmpq, fmpq_mpoly_ctx
from hypothesis import given
from hypothesis import strategies as st

from offline.checker.squares import Rejected, check_nonnegative

RING = fmpq_mpoly_ctx.get(("x", "y"), "lex")
X, Y = RING.gens()


def witness(basis, gram, **multipliers):
    return {"frame": [[1, 0], [0, 1]], "scales": {}, "basis": basis, "gram": gram, "multipliers": multipliers}


def accepts(polynomial, stored, **facts):
    try:
        check_nonnegative("claim", polynomial, facts, stored, 2)
    except Rejected:
        return False
    return True


@given(st.lists(st.integers(-4, 4), min_size=6, max_size=6))
def test_a_gram_matrix_passes_exactly_when_it_is_positive_definite(entries):
    gram = np.zeros((3, 3), dtype=int)
    gram[np.triu_indices(3)] = entries
    gram = gram + gram.T
    z = (RING.constant(1), X, Y)
    polynomial = sum(int(gram[i, j]) * z[i] * z[j] for i in range(3) for j in range(3))
    assert accepts(polynomial, witness([[0, 0], [1, 0], [0, 1]], gram.tolist())) == (np.linalg.eigvalsh(gram)[0] > 1e-9)


def test_there_is_no_tolerance():
    stored = witness([[1, 0], [0, 1]], [[1.0, 0.0], [0.0, 1.0]])
    assert accepts(X**2 + Y**2, stored)
    assert not accepts(X**2 + Y**2 - fmpq(1, 10**300), stored)
    assert not accepts(X**2 + Y**2 - X**4 * fmpq(1, 10**300), stored)
    assert not accepts((X - Y) ** 2 - X**2 * fmpq(1, 10**30), witness([[1, 0], [0, 1]], [[1, -1], [-1, 1 + 1e-15]]))


def test_a_multiplier_must_be_a_square_of_a_known_fact():
    def stored(sign):
        return witness([[0, 0]], [[1.0]], fact={"basis": [[0, 0]], "gram": [[sign]]})

    assert accepts(1 + X, stored(1.0), fact=X)
    assert not accepts(1 - X, stored(-1.0), fact=X)
    assert not accepts(1 + X, stored(1.0))
