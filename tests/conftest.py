import functools
import json
import signal
from pathlib import Path

import pytest
from hypothesis import settings

import offline
from firmware_bridge.bundles import packing
from offline.checker import dispatch
from offline.synthesis.advice import trials
from offline.synthesis.recovery import beside_squares
from tests.made_once import remembered

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# Far longer than any test takes on a busy machine: these only turn a wait without end into a failure.
DEADLINE_S, SLOW_DEADLINE_S = 300, 3600

# The tests of each of these share searches and runs, which a second worker would have to make again.
SHARING = ("tests/hil/commands", "tests/firmware_bridge", "tests/offline/checker")


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(next(filter(file.startswith, SHARING), file)))
        item.add_marker(pytest.mark.timeout(SLOW_DEADLINE_S if item.get_closest_marker("slow") else DEADLINE_S))


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell starts a background job with SIGINT ignored, and the processes that tests start would inherit that."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(scope="session", autouse=True)
def each_plan_once():
    """Planning the explorer's moves is most of the work on a bundle, and most tests pack one of a few certificates."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "plan_exploration", remembered(packing.plan_exploration))
        yield


@pytest.fixture(scope="session", autouse=True)
def each_recovery_once():
    """Many tests begin with the same rounds, and these two depend on nothing but the certificate."""

    def by_content(function):
        results = {}

        def call(certificate):
            if (key := json.dumps(certificate.to_json())) not in results:
                results[key] = function(certificate)
            return results[key]

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "check_recovery", by_content(dispatch.check_recovery))
        patch.setattr(beside_squares, "findings_beside", by_content(beside_squares.findings_beside))
        yield


@pytest.fixture(scope="session", autouse=True)
def advice_takes_its_time():
    """What is advised must not depend on how busy the machine is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trials, "BUDGET_S", DEADLINE_S)
        yield


@pytest.fixture(scope="session")
def certified():
    """`certified("rigs/pendulum.toml")`: the certificate for a file's prior, made once for all tests."""
    return functools.cache(lambda path: offline.synthesize(offline.load_problem(ROOT / path)))
