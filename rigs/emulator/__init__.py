"""The emulated rig: the bench, the hand, faults, and the process that holds them."""
