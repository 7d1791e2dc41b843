"""The learning loop, and the other jobs that make a run or operate a rig."""
