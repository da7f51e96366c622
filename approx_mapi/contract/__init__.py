"""The interfaces that define a problem: `Problem`, `Simulator`, and their states, controls and constraints."""
