"""A run: its values, and its folder on disk."""
