"""Adapters for Gymnasium and PettingZoo environments."""
