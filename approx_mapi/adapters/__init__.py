"""Simulators that are not written in batched torch, as problems."""
