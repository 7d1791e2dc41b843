"""The rig's controller, run on this computer."""
