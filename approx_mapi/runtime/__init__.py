"""Utilities that know no problem: seeds, noise, deadlines, hardware, files of tensors, intervals."""
