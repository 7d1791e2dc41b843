import functools
from pathlib import Path

import pytest
from hypothesis import settings

import offline

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def certified():
    """`certified("rigs/pendulum.toml")`: the certificate for a file's prior, made once for all tests."""
    return functools.cache(lambda path: offline.synthesize(offline.load_problem(ROOT / path)))
