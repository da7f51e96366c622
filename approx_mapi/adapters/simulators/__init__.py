"""A plain-Python `Simulator` as a `Problem`."""
