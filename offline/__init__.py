"""Problem files, logs, the Gaussian process, SOS synthesis, certificates and their checker. No rig needed."""

from typing import TYPE_CHECKING

from offline.errors import InputError, Refusal, UprightError
from offline.lazy import lazy_exports

if TYPE_CHECKING:
    from offline.certificate import Certificate, load_certificate
    from offline.checker.verdict import Verdict, verify
    from offline.learning import Fit, check_log, fit, fit_prior, widen_prior
    from offline.log import Log
    from offline.logfiles import read_log
    from offline.problem import Problem
    from offline.problem_file import load_problem, make_problem
    from offline.synthesis import synthesize

__all__ = [
    "Certificate",
    "Fit",
    "InputError",
    "Log",
    "Problem",
    "Refusal",
    "UprightError",
    "Verdict",
    "check_log",
    "fit",
    "fit_prior",
    "load_certificate",
    "load_problem",
    "make_problem",
    "read_log",
    "synthesize",
    "verify",
    "widen_prior",
]

# No submodule may share a name with an export: importing it would replace the export.
__getattr__ = lazy_exports(
    __name__,
    {
        "Certificate": "certificate",
        "Fit": "learning",
        "Log": "log",
        "check_log": "learning",
        "fit": "learning",
        "fit_prior": "learning",
        "read_log": "logfiles",
        "widen_prior": "learning",
        "Problem": "problem",
        "load_certificate": "certificate",
        "load_problem": "problem_file",
        "make_problem": "problem_file",
        "synthesize": "synthesis",
        "verify": "checker.verdict",
        "Verdict": "checker.verdict",
    },
)
