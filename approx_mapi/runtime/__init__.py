"""Problem-independent utilities: seeding, noise, deadlines, hardware, tensor files and confidence intervals."""
