"""Batches of episodes under a policy."""
