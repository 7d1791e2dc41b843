"""Upright's matrices are small or thin, so BLAS threads only cost time. One thread also makes every run the same."""

import contextlib
import functools
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found
from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _pools().limit(limits=1, user_api="blas"):
        yield
