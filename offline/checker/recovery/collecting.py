"""Lemma 21: a sum of the rates, rewritten as a sum of coefficients times signals.

A Taylor model's remainder never cancels. So where a force enters several equations, its coefficients are added before
it is multiplied, and before they are divided by a denominator that they share. Every step is an identity, and any
choice of what counts as a signal is sound.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from offline.checker.recovery.graph import Graph, Node, Op, Symbol, in_order, linear_among

_ODD = (Op.SIN, Op.ATAN, Op.TANH, Op.CLIP, Op.SIGN)


def collected(graph: Graph, weights: Iterable[float], rates: Sequence[Node]) -> Node:
    nodes = in_order(rates)
    signals, linear = _signals(nodes), linear_among(nodes)
    one, parts = graph.constant(1.0), []
    # Of each node and each denominator, the terms of the numerator.
    shares: defaultdict[Node, defaultdict[Node, list[tuple[float, Node]]]] = defaultdict(lambda: defaultdict(list))
    coefficients: defaultdict[Node, list[Node]] = defaultdict(list)
    for weight, rate in zip(weights, rates, strict=True):
        shares[rate][one].append((weight, one))
    for node in reversed(nodes):
        operands = [each for _, each in node.terms]
        carried = [each for each in operands if each in signals]
        for below, terms in shares[node].items():
            if (above := graph.sum(terms)).number == 0:
                continue
            if node.op == Op.SUM and node not in linear and not node.second:
                parts.append(graph.quotient(graph.sum([(node.first, above)]), below))
                for weight, each in node.terms:
                    shares[each][below].append((weight, above))
            elif node.op == Op.PRODUCT and len(carried) == 1 and not _has_a_symbol(operands):
                other = operands[operands[0] is carried[0]]
                shares[carried[0]][below].append((1.0, graph.product(above, other)))
            elif node.op == Op.QUOTIENT and carried == operands[:1]:
                shares[operands[0]][graph.product(below, operands[1])].append((1.0, above))
            else:
                coefficients[node].append(graph.quotient(above, below))
    parts += [graph.product(graph.add(*own), node) for node, own in coefficients.items()]
    return graph.add(*parts)


def _has_a_symbol(operands: Sequence[Node]) -> bool:
    """What multiplies a symbol of a Gaussian process is already collected, and its features cancel."""
    return any(isinstance(each.leaf, Symbol) for each in operands)


def _signals(nodes: Sequence[Node]) -> set[Node]:
    """Those that are 0 where the states, the inputs and the errors are."""
    found: set[Node] = set()
    for node in nodes:
        inner = [each in found for _, each in node.terms]
        if node.op == Op.VARIABLE:
            vanishes = not isinstance(node.leaf, Symbol)
        elif node.op == Op.SUM:
            vanishes = all(inner) and not node.first
        else:
            vanishes = any(inner) if node.op == Op.PRODUCT else inner[0] and node.op in (Op.QUOTIENT, *_ODD)
        if vanishes:
            found.add(node)
    return found
