"""A training run: its budget, its folder and its monitoring."""
