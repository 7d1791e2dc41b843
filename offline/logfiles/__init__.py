"""Reads logs as Upright and other programs write them: CSV, TSV, `.npz` and `.mat`."""

from offline.logfiles.reading import read_log

__all__ = ["read_log"]
