"""Adapts a plain-Python `Simulator` to the batched `Problem` interface."""
