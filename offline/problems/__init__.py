"""Problem files, their expressions, and the prior model."""
