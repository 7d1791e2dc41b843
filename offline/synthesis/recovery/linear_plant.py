"""The model near its equilibrium, with all that disturbs it. The slopes are those of the checker's own graph."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from offline.checker.recovery.graph import Error, Graph, Node, Op, Register, Symbol, in_order
from offline.checker.recovery.plant import Doubt, Plant, ellipsoid_ranks
from offline.polynomial import Array
from offline.problems.model import Model

_NUDGE = 1e-4  # of a variable's size
_CORNERS = 32
_FUNCTIONS: dict[Op, Any] = {Op.SIN: np.sin, Op.COS: np.cos, Op.EXP: np.exp, Op.LOG: np.log, Op.SQRT: np.sqrt}
_FUNCTIONS |= {Op.ATAN: np.arctan, Op.TANH: np.tanh, Op.PRODUCT: np.multiply, Op.QUOTIENT: np.divide}


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """`x' = slopes @ (x, u) + pushes @ w + (bias + cross @ (x, u)) @ z`, in offsets from the equilibrium.

    Each w is a signal from -1 to 1, such as friction's, and z is the plant's place in the model's ellipsoids.
    """

    slopes: Array
    pushes: Array
    bias: Array
    cross: Array  # [state, z, state or input]
    curvature: Callable[[Array], Array]  # what `slopes` leave of the mean's rates at some corners of a box of (x, u)

    @staticmethod
    def of(model: Model, sizes: Array) -> LinearPlant:
        """`sizes` are typical of the states and the inputs."""
        n, graph, point = len(model.states), Graph(), model.operating_point
        cell = Doubt.of(model, [np.eye(size) for size in ellipsoid_ranks(model)]).cell({})
        assert cell
        variables = [graph.variable(Register(k)) for k in range(len(point))]
        nodes = in_order(rates := Plant(graph, model, cell, n).rates(variables[:n], variables[n:]))
        symbols = [graph.variable(Symbol(j)) for j in range(cell.columns.shape[1])]
        signals = [node for node in nodes if isinstance(node.leaf, Error) or node.op == Op.SIGN]

        def at(x: Array, z: Array, w: Array) -> Array:
            """Each has its variables along its last axis, and so has the result."""
            pairs = zip((variables, symbols, signals), (point + x, z, w), strict=True)
            given = {node: values[..., k] for group, values in pairs for k, node in enumerate(group)}
            shape = np.broadcast_shapes(x.shape[:-1], z.shape[:-1], w.shape[:-1])
            return np.stack([np.broadcast_to(each, shape) for each in _values(nodes, rates, given)], axis=-1)

        x, z, w = (np.zeros(len(group)) for group in (variables, symbols, signals))
        dx, dz, dw = np.diag(_NUDGE * sizes), _NUDGE * np.eye(len(z)), np.eye(len(w))

        def slopes_at(z: Array) -> Array:
            return np.moveaxis(at(dx, z, w) - at(-dx, z, w), -1, 0) / (2 * _NUDGE * sizes)

        slopes, at_rest = slopes_at(z), at(x, z, w)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, len(point)))

        def curvature(box: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num(at(signs * box, z, w) - at_rest - signs * box @ slopes.T, posinf=0, neginf=0)

        return LinearPlant(
            slopes,
            (at(x, z, dw) - at(x, z, -dw)).T / 2,
            (at(x, dz, w) - at(x, -dz, w)).T / (2 * _NUDGE),
            (slopes_at(dz[:, None]) - slopes_at(-dz[:, None])) / (2 * _NUDGE),
            curvature,
        )

    @property
    def n(self) -> int:
        return len(self.slopes)

    def held_for(self, seconds: float) -> tuple[Array, Array]:
        """What that time does to the state, and what a steady push on each rate adds."""
        block = np.block([[self.slopes[:, : self.n], np.eye(self.n)], [np.zeros((self.n, 2 * self.n))]])
        step, pushed = np.hsplit(linalg.expm(block * seconds)[: self.n], 2)
        return step, pushed

    @functools.cached_property
    def driven(self) -> list[int]:
        """The states whose rate is more than another state."""
        is_kinematic = (np.abs(self.slopes) > 0).sum(axis=1) == 1
        is_kinematic &= np.isclose(self.slopes[:, : self.n].sum(axis=1), 1)
        doubted = np.hstack([self.pushes, self.bias, self.cross.reshape(self.n, -1)]).any(axis=1)
        return np.flatnonzero(doubted | ~is_kinematic).tolist()


def _values(nodes: Sequence[Node], outputs: Sequence[Node], given: Mapping[Node, Any]) -> list[Any]:
    known = dict(given)
    for node in (node for node in nodes if node not in given):
        operands = [known[each] for _, each in node.terms]
        if node.op == Op.SUM:
            known[node] = node.first + sum(weight * known[each] for weight, each in node.terms)
        elif node.op == Op.CLIP:
            known[node] = np.clip(operands[0], node.first, node.second)
        else:
            known[node] = _FUNCTIONS[node.op](*operands)
    return [known[node] for node in outputs]
