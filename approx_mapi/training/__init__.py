"""A training run: its budget, its sizes and its monitoring."""
