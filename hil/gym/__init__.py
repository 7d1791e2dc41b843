"""Upright in Gymnasium: a safety filter around any environment, and a rig as an environment."""

import importlib.util

if importlib.util.find_spec("gymnasium") is None:
    raise ModuleNotFoundError(
        "hil.gym needs Gymnasium, which is optional. Install it with `pip install gymnasium`.", name="gymnasium"
    )

from hil.gym.rig_env import RigEnv
from hil.gym.safety_filter import SafetyFilter

__all__ = ["RigEnv", "SafetyFilter"]
