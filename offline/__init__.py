"""Problem files, logs, the Gaussian process, SOS synthesis, certificates and their checker. No rig needed."""

from typing import TYPE_CHECKING

from offline.errors import InputError, Refusal, UprightError
from offline.lazy import lazy_exports

if TYPE_CHECKING:
    from offline.certificate import Certificate, load_certificate
    from offline.problem import Problem
    from offline.problem_file import load_problem, make_problem

__all__ = [
    "Certificate",
    "InputError",
    "Problem",
    "Refusal",
    "UprightError",
    "load_certificate",
    "load_problem",
    "make_problem",
]

# No submodule may share a name with an export: importing it would replace the export.
__getattr__ = lazy_exports(
    __name__,
    {
        "Certificate": "certificate",
        "Problem": "problem",
        "load_certificate": "certificate",
        "load_problem": "problem_file",
        "make_problem": "problem_file",
    },
)
