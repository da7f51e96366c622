"""Approximate policy iteration: the networks, their fitting and the training loop. Start with `learner.py`."""
