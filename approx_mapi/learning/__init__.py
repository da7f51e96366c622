"""Approximate policy iteration: networks, fitting, the loop and its checkpoints."""
