"""One step of an integrator, recorded on a tape. The first two also return an estimate of their error."""

import math
from collections.abc import Callable, Sequence

from rigs.physics.program import Op
from rigs.physics.tape import Value, apply, dot

Vector = list[Value]
Flow = Callable[[Vector], Vector]

_DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_DORMAND_PRINCE_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def dormand_prince(flow: Flow, x: Vector, slope: Vector, h: Value) -> tuple[Vector, Vector]:
    """Explicit, of order 5. `slope` is `flow(x)`."""
    slopes, end = [slope], x
    for weights in _DORMAND_PRINCE:
        end = _ahead(x, h, weights, slopes)
        slopes.append(flow(end))
    return end, _ahead([0.0] * len(x), h, _DORMAND_PRINCE_ERROR, slopes)


def rosenbrock(flow: Flow, x: Vector, slope: Vector, h: Value, scales: Sequence[float]) -> tuple[Vector, Vector]:
    """Shampine and Reichelt's L-stable formula of order 2, for stiff plants. `scales` are the states' sizes."""
    n, gamma, mix = len(x), 1 / (2 + math.sqrt(2)), 6 + math.sqrt(2)  # their d and e32
    columns = []
    for j in range(n):
        nudge = 1e-7 * apply(Op.ABS, x[j]) + 1e-10 * scales[j]
        nudged, factor = flow([*x[:j], x[j] + nudge, *x[j + 1 :]]), gamma * h / nudge
        columns.append([float(i == j) - factor * (nudged[i] - slope[i]) for i in range(n)])
    solve = _factorised([list(row) for row in zip(*columns, strict=True)])
    k1 = solve(slope)
    middle = flow(_ahead(x, h, (0.5,), [k1]))
    k2 = [a + b for a, b in zip(solve([f - k for f, k in zip(middle, k1, strict=True)]), k1, strict=True)]
    end = _ahead(x, h, (1.0,), [k2])
    k3 = solve(_ahead(flow(end), 1.0, (-mix, mix, -2.0, 2.0), [k2, middle, k1, slope]))
    return end, _ahead([0.0] * n, h, (1 / 6, -2 / 6, 1 / 6), [k1, k2, k3])


def runge_kutta(flow: Flow, x: Vector, h: float) -> Vector:
    """The classical formula of order 4."""
    slopes = [flow(x)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(flow(_ahead(x, 1.0, (share * h,), slopes[-1:])))
    return _ahead(x, 1.0, (h / 6, h / 3, h / 3, h / 6), slopes)


def _ahead(x: Vector, h: Value, weights: Sequence[float], slopes: Sequence[Vector]) -> Vector:
    return [value + h * dot(weights, parts) for value, *parts in zip(x, *slopes, strict=True)]


def _factorised(rows: list[Vector]) -> Flow:
    """A solver for this matrix. Lanes cannot pivot; a bad pivot shows as a large error, and the step is shortened."""
    n, inverses = len(rows), []
    for k in range(n):
        inverses.append(apply(Op.DIV, 1.0, rows[k][k]))
        for i in range(k + 1, n):
            rows[i][k] = rows[i][k] * inverses[k]
            for j in range(k + 1, n):
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j]

    def solve(right: Vector) -> Vector:
        y = list(right)
        for i in range(n):
            y[i] = y[i] - dot(rows[i][:i], y[:i])
        for i in reversed(range(n)):
            y[i] = (y[i] - dot(rows[i][i + 1 :], y[i + 1 :])) * inverses[i]
        return y

    return solve
