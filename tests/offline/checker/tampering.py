"""Edits to a certificate's JSON."""

import copy
import functools
import json
import operator

import numpy as np

import offline

SAMPLING = ("assumptions", "sampling")


def stored(certificate):
    return json.loads(json.dumps(certificate.to_json()))


def edited(data, path, change):
    data = copy.deepcopy(data)
    holder = functools.reduce(operator.getitem, path[:-1], data)
    holder[path[-1]] = change(holder[path[-1]])
    return data


def times(factor):
    return lambda value: (np.array(value) * factor).tolist()


def scaled(factor):
    return lambda polynomial: [[powers, value * factor] for powers, value in polynomial]


def becomes(value):
    return lambda _: value


def rejection(data):
    """Why the checker rejects this, which it must."""
    verdict = offline.verify(data)
    assert not verdict
    assert not verdict.proven
    assert verdict.reason
    return verdict.reason
