"""From a certificate to the bytes that a rig runs."""
