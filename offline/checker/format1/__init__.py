"""The checker of format 1, whose proofs bound a velocity estimate's error by its size. Synthesis writes none."""
