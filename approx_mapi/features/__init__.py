"""Derive the networks' input rows from the things in a state. No code here is specific to a problem."""
