"""Flattens any state into named, typed leaves. Worker processes import this package, so it imports no torch."""
