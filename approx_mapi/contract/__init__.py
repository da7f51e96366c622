"""What a problem is: `Problem`, `Simulator`, and their states, controls and constraints."""
