"""Batched simulation of episodes under a policy."""
