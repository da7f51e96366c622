"""Checkpoints, run folders, and the catalog that maps names to problems."""
