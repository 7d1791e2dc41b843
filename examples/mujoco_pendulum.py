"""The `pendulum` rig with MuJoCo as its physics. It needs the `mujoco` extra.

upright learn pendulum --plant examples/mujoco_pendulum.py:Pendulum
"""

import math
from collections.abc import Sequence

import mujoco

MODEL = """
<mujoco>
  <option integrator="RK4" gravity="0 0 -9.81"/>
  <worldbody>
    <body>
      <joint name="pivot" type="hinge" axis="0 1 0" damping="0.05"/>
      <geom type="sphere" pos="0 0 0.5" size="0.02" mass="0.15"/>
    </body>
  </worldbody>
  <actuator><motor joint="pivot"/></actuator>
</mujoco>
"""
LONGEST_STEP_S = 0.002


class Pendulum:
    """A `rigs.Simulator`. States and inputs are in the rig file's order: (theta, omega) and (torque,)."""

    def __init__(self) -> None:
        self.model = mujoco.MjModel.from_xml_string(MODEL)
        self.data = mujoco.MjData(self.model)

    def set_state(self, state: Sequence[float]) -> None:
        self.data.qpos[0], self.data.qvel[0] = state

    def step(self, inputs: Sequence[float], seconds: float) -> Sequence[float]:
        steps = math.ceil(seconds / LONGEST_STEP_S)
        self.model.opt.timestep = seconds / steps
        self.data.ctrl[:] = inputs
        mujoco.mj_step(self.model, self.data, nstep=steps)
        return self.data.qpos[0], self.data.qvel[0]
