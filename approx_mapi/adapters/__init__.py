"""Adapters that turn NumPy problems, simulators and environments into a `Problem`, and wrappers of problems."""
