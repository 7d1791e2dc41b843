"""`report.html`, and its plots as functions that draw on a matplotlib axis.

The plots show angles in degrees and their rates in degrees a second. They use neither pyplot nor its backend.
"""

from typing import TYPE_CHECKING

from offline.lazy import lazy_exports

if TYPE_CHECKING:
    from hil.report.fit_plots import plot_fit, plot_learned_term, save_fit_plot
    from hil.report.page import write_report
    from hil.report.region_plot import plot_regions
    from hil.report.time_plots import plot_lyapunov, plot_signal

__all__ = [
    "plot_fit",
    "plot_learned_term",
    "plot_lyapunov",
    "plot_regions",
    "plot_signal",
    "save_fit_plot",
    "write_report",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "plot_fit": "fit_plots",
        "plot_learned_term": "fit_plots",
        "plot_lyapunov": "time_plots",
        "plot_regions": "region_plot",
        "plot_signal": "time_plots",
        "save_fit_plot": "fit_plots",
        "write_report": "page",
    },
)
