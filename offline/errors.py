"""The two ways in which Upright says no."""


class UprightError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(UprightError):
    """A file, option or port is wrong. The message names the place and the fix. Exit status 2."""


class Refusal(UprightError):
    """The input is well formed, and the answer is no: nothing certified, proof rejected, rig fault. Exit status 1."""
