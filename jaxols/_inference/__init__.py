"""Variances, intervals, tests and diagnostics."""
