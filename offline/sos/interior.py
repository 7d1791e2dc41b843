"""A primal-dual interior-point method for SOS programs (the HKM direction, with Mehrotra's corrector).

General solvers factor a matrix as wide as all the Gram entries. This one factors one as wide as each identity's
monomials, and it stops early, at a well-centred point, which is what both the search and the exact check want.

    minimise c.z + z.P.z/2   subject to   A(X) = b + F z,  X >= 0;       dual:  Z = -A'(y) >= 0,  c + P z + F'y = 0

All blocks of X and Z lie end to end in flat arrays. A row of `blocks` gives one block's place in each array.
"""

import numpy as np

from offline.jit import compiled
from offline.polynomial import Array
from offline.sos.conic import Program, Solution
from offline.sos.form import Indices

_SIZE, _START, _OWN, _TERMS, _ROWS, _VALUES, _IDENTITY = range(7)
_MAX_ITERATIONS = 60
_kernel = compiled(fastmath={"reassoc", "contract", "nsz"}, no_cfunc_wrapper=True)


def solve_interior(program: Program) -> Solution:
    table, start, rows_start, values_start = [], 0, 0, 0
    for number, identity in enumerate(program.identities):
        for block in identity.blocks:
            table.append((len(block.index), start, *block.rows.shape, rows_start, values_start, number))
            start += block.index.size
            rows_start += block.rows.size
            values_start += block.values.size
    every = [block for identity in program.identities for block in identity.blocks]
    z, flat = _solve(
        np.array(table),
        np.cumsum([0, *(len(identity.target) for identity in program.identities)]),
        np.concatenate([block.index.ravel() for block in every]),
        np.concatenate([block.rows.ravel() for block in every]),
        np.concatenate([block.values for block in every]),
        np.concatenate([identity.target for identity in program.identities]),
        np.ascontiguousarray(np.concatenate([identity.gains for identity in program.identities]).T),
        program.cost,
        np.ascontiguousarray(program.curvature),
        program.gap,
        program.enough,
    )
    grams = iter(flat[row[_START] : row[_START] + row[_SIZE] ** 2].reshape(row[_SIZE], -1) for row in table)
    return Solution(z, tuple(tuple(next(grams) for _ in identity.blocks) for identity in program.identities))


@_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_kernel
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@_kernel
def _square(flat: Array, start: int, n: int) -> Array:
    return flat[start : start + n * n].reshape(n, n)


@_kernel
def _cholesky(a: Array, repair: np.bool_) -> bool:
    """In place, in the lower triangle. With `repair`, a lost pivot drops its direction instead of failing."""
    for i in range(len(a)):
        done = i - i % 4 if i - i % 4 + 4 <= len(a) else 0
        if i == done:
            _eliminate_four_rows(a, i)
        row, size = a[i], a[i, i]
        for j in range(done, i + 1):
            other, total = a[j], 0.0
            for k in range(j):
                total += row[k] * other[k]
            pivot = row[j] - total
            if j < i:
                row[j] = pivot / other[j]
            elif pivot > 1e-15 * size and size > 0:
                row[j] = np.sqrt(pivot)
            elif repair:
                row[j] = 1e60
            else:
                return False
    return True


@_kernel
def _eliminate_four_rows(a: Array, i: int) -> None:
    """Rows i to i + 3, left of column i, two columns at a time: each number loaded then serves several sums."""
    for j in range(0, i, 2):
        p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = 0.0
        r0, r1, r2, r3, left, right = a[i], a[i + 1], a[i + 2], a[i + 3], a[j], a[j + 1]
        for k in range(j):
            p, q = left[k], right[k]
            p0, p1, p2, p3 = p0 + r0[k] * p, p1 + r1[k] * p, p2 + r2[k] * p, p3 + r3[k] * p
            q0, q1, q2, q3 = q0 + r0[k] * q, q1 + r1[k] * q, q2 + r2[k] * q, q3 + r3[k] * q
        for offset, (p, q) in enumerate(((p0, q0), (p1, q1), (p2, q2), (p3, q3))):
            first = a[i + offset, j] = (a[i + offset, j] - p) / left[j]
            a[i + offset, j + 1] = (a[i + offset, j + 1] - q - first * right[j]) / right[j + 1]


@_kernel
def _forward(lower: Array, x: Array) -> None:
    for i in range(len(x)):
        row, total = lower[i], 0.0
        for k in range(i):
            total += row[k] * x[k]
        x[i] = (x[i] - total) / row[i]


@_kernel
def _backward(lower: Array, x: Array) -> None:
    for i in range(len(x) - 1, -1, -1):
        row = lower[i]
        value = x[i] = x[i] / row[i]
        for k in range(i):
            x[k] -= value * row[k]


@_kernel
def _inverse(blocks: Indices, flat: Array) -> Array:
    factor, result = flat.copy(), np.zeros(len(flat))
    for block in blocks:
        lower, inverse = _square(factor, block[_START], block[_SIZE]), _square(result, block[_START], block[_SIZE])
        _cholesky(lower, np.bool_(True))
        for i in range(len(lower)):
            inverse[i, i] = 1.0
            _forward(lower, inverse[i])
            _backward(lower, inverse[i])
    return result


@_kernel
def _subtract_product(blocks: Indices, target: Array, left: Array, middle: Array, right: Array) -> None:
    """`target -= sym(left @ middle @ right)` in each block; all three are symmetric."""
    for block in blocks:
        n, start = block[_SIZE], block[_START]
        a, b, c = _square(left, start, n), _square(middle, start, n), _square(right, start, n)
        result, line = _square(target, start, n), np.zeros(n)
        for i in range(n):
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += a[i, k] * b[j, k]
                line[j] = total / 2
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += line[k] * c[j, k]
                result[i, j] -= total
                result[j, i] -= total


@_kernel
def _subtract_applied(
    blocks: Indices, firsts: Indices, index: Indices, rows: Indices, values: Array, target: Array, grams: Array
) -> None:
    """`target -= A(grams)`."""
    for block in blocks:
        own, first, terms = np.zeros(block[_OWN]), firsts[block[_IDENTITY]], block[_TERMS]
        for entry in range(block[_START], block[_START] + block[_SIZE] ** 2):
            own[index[entry]] += grams[entry]
        for a in range(len(own)):
            for t in range(terms):
                target[first + rows[block[_ROWS] + a * terms + t]] -= own[a] * values[block[_VALUES] + t]


@_kernel
def _subtract_adjoint(
    blocks: Indices, firsts: Indices, index: Indices, rows: Indices, values: Array, target: Array, y: Array
) -> None:
    """`target -= A'(y)`."""
    for block in blocks:
        own, first, terms = np.zeros(block[_OWN]), firsts[block[_IDENTITY]], block[_TERMS]
        for a in range(len(own)):
            for t in range(terms):
                own[a] += y[first + rows[block[_ROWS] + a * terms + t]] * values[block[_VALUES] + t]
        for entry in range(block[_START], block[_START] + block[_SIZE] ** 2):
            target[entry] -= own[index[entry]]


@_kernel
def _add_own_schur(x: Array, inverse: Array, index: Indices, schur: Array) -> None:
    """`schur[a, c] += <E_a, X E_c Z^-1>`, where `E_a` marks the entries whose product is monomial a."""
    n = len(x)
    latest, earlier = np.full(len(schur), -1), np.full(n * n, -1)  # each monomial's entries, as a linked list
    for i in range(n):
        for entry in range(i * n, i * n + i + 1):
            earlier[entry], latest[index[entry]] = latest[index[entry]], entry
    left, right, product = np.zeros((2 * n, n)), np.zeros((2 * n, n)), np.zeros((n, n))
    for a in range(len(schur)):
        entry, used = latest[a], 0
        while entry >= 0:
            i, j = entry // n, entry % n
            for _ in range(1 + (i != j)):
                for k in range(n):
                    left[used, k], right[used, k] = x[i, k], inverse[j, k]
                i, j, used = j, i, used + 1
            entry = earlier[entry]
        np.dot(left[:used].T, right[:used], product)
        row = schur[a]
        for k in range(n):
            row[np.uint64(index[k * n + k])] += product[k, k]
            for m in range(k):
                row[np.uint64(index[k * n + m])] += product[k, m] + product[m, k]


@_kernel
def _add_schur(
    block: Indices, index: Indices, rows: Indices, values: Array, x: Array, inverse: Array, schur: Array
) -> None:
    n, start, own, terms = block[_SIZE], block[_START], block[_OWN], block[_TERMS]
    is_main = terms == 1 and own == len(schur) and values[block[_VALUES]] == 1.0
    small = schur if is_main else np.zeros((own, own))
    _add_own_schur(_square(x, start, n), _square(inverse, start, n), index[start : start + n * n], small)
    if is_main:
        return
    for a in range(own):
        line = np.zeros(len(schur))
        for c in range(own):
            for t in range(terms):
                line[np.uint64(rows[block[_ROWS] + c * terms + t])] += small[a, c] * values[block[_VALUES] + t]
        for t in range(terms):
            row = rows[block[_ROWS] + a * terms + t]
            value, target = values[block[_VALUES] + t], schur[row]
            for k in range(row + 1):
                target[k] += value * line[k]


@_kernel
def _step_length(blocks: Indices, point: Array, direction: Array, keep: float) -> float:
    """The share `keep` of about the longest step that stays positive definite, and at most 1."""
    length = 1 / keep
    for block in blocks:
        n, start = block[_SIZE], block[_START]
        trial = np.zeros(n * n)
        while length > 1e-9:
            for k in range(n * n):
                trial[k] = point[start + k] + length * direction[start + k]
            if _cholesky(trial.reshape(n, n), np.bool_(False)):
                break
            length *= 0.9 if length > 0.5 else 0.7
    return min(1.0, keep * length)


@_kernel
def _solve(
    blocks: Indices,
    firsts: Indices,
    index: Indices,
    rows: Indices,
    values: Array,
    b: Array,
    gains: Array,
    cost: Array,
    curvature: Array,
    gap: float,
    enough: float,
) -> tuple[Array, Array]:
    entries, free, order = len(index), len(cost), 0
    x, dual, y, z = np.zeros(entries), np.zeros(entries), np.zeros(len(b)), np.zeros(free)
    for block in blocks:
        order += block[_SIZE]
        for i in range(block[_SIZE]):
            x[block[_START] + i * (block[_SIZE] + 1)] = 0.1
            dual[block[_START] + i * (block[_SIZE] + 1)] = 0.3
    dual_left, is_quadratic = 1.0, curvature[0, 0] > 0

    for _ in range(_MAX_ITERATIONS):
        primal_residual, dual_residual, free_residual, objective = b.copy(), np.zeros(entries), np.zeros(free), 0.0
        _subtract_applied(blocks, firsts, index, rows, values, primal_residual, x)
        _add(dual_residual, -1.0, dual)
        _subtract_adjoint(blocks, firsts, index, rows, values, dual_residual, y)
        for i in range(free):
            _add(primal_residual, z[i], gains[i])
            free_residual[i] = -cost[i] - _dot(curvature[i], z) - _dot(gains[i], y)
            objective += z[i] * (cost[i] + _dot(curvature[i], z) / 2)
        slack, allowed = _dot(x, dual), gap * abs(objective) + 1e-11
        error = np.sqrt(len(b) * _dot(primal_residual, primal_residual))
        if not slack > 1e-13 or (slack < allowed and error < 0.01 * allowed and dual_left < 0.01 * allowed):
            break

        if objective < enough and error < 1e-3 * abs(objective):
            break

        inverse = _inverse(blocks, dual)
        factors = [np.zeros((firsts[k + 1] - firsts[k], firsts[k + 1] - firsts[k])) for k in range(len(firsts) - 1)]
        for block in blocks:
            _add_schur(block, index, rows, values, x, inverse, factors[block[_IDENTITY]])
        whitened, reduced = gains.copy(), curvature.copy()
        for k in range(len(factors)):
            _cholesky(factors[k], np.bool_(True))
            for i in range(free):
                _forward(factors[k], whitened[i][firsts[k] : firsts[k + 1]])
        for i in range(free):
            for j in range(i + 1):
                reduced[i, j] += _dot(whitened[i], whitened[j])
        _cholesky(reduced, np.bool_(True))

        aim = np.zeros(entries)
        _add(aim, -1.0, x)
        for corrects in range(2):
            trial, dy, dz = aim.copy(), primal_residual.copy(), free_residual.copy()
            _subtract_product(blocks, trial, x, dual_residual, inverse)
            _subtract_applied(blocks, firsts, index, rows, values, dy, trial)
            for k in range(len(factors)):
                _forward(factors[k], dy[firsts[k] : firsts[k + 1]])
            for i in range(free):
                dz[i] -= _dot(whitened[i], dy)
            _forward(reduced, dz)
            _backward(reduced, dz)
            for i in range(free):
                _add(dy, dz[i], whitened[i])
            for k in range(len(factors)):
                _backward(factors[k], dy[firsts[k] : firsts[k + 1]])
            d_dual, dx = dual_residual.copy(), aim.copy()
            _subtract_adjoint(blocks, firsts, index, rows, values, d_dual, dy)
            _subtract_product(blocks, dx, x, d_dual, inverse)
            keep = 0.96 if corrects else 1.0
            forward, backward = _step_length(blocks, x, dx, keep), _step_length(blocks, dual, d_dual, keep)
            if is_quadratic:
                forward = backward = min(forward, backward)
            if not corrects:
                ahead = slack + forward * _dot(dx, dual) + backward * (_dot(x, d_dual) + forward * _dot(dx, d_dual))
                # Aiming no lower than needed leaves the answer central.
                _add(aim, max((ahead / slack) ** 3 * slack, min(0.5 * allowed, 0.3 * slack)) / order, inverse)
                _subtract_product(blocks, aim, dx, d_dual, inverse)
        if not max(forward, backward) > 1e-6:
            break
        _add(x, forward, dx)
        _add(z, forward, dz)
        _add(y, backward, dy)
        _add(dual, backward, d_dual)
        dual_left *= 1 - backward
    return z, x
