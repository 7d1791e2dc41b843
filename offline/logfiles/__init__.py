"""Reads logs as Upright and other programs write them. Start at `reading`; `formats` picks each file's reader."""

from offline.logfiles.reading import read_log

__all__ = ["read_log"]
