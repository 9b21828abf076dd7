"""Checkpoints: their format and files, and the check that a resumed trial is the same."""
