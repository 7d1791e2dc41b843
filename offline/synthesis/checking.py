"""The last step of every synthesis, and the arithmetic that all of it runs in."""

import contextlib
from collections.abc import Iterator

import numpy as np
from flint import ctx

from offline.certificate import Certificate
from offline.checker.arithmetic import PRECISION
from offline.checker.verdict import verify
from offline.synthesis.design import Design
from offline.synthesis.proving import prove
from offline.threads import one_blas_thread


@contextlib.contextmanager
def numeric_context() -> Iterator[None]:
    # A wild step may overflow; it is then rejected like any other that fails.
    with one_blas_thread(), np.errstate(all="ignore"), ctx.workprec(PRECISION):
        yield


def checked_proof(design: Design) -> Certificate | None:
    """None unless the exact checker accepts it."""
    certificate = prove(design)
    return certificate if certificate and verify(certificate) else None
