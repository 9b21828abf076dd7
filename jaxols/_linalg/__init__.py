"""Factoring a design, and the derivative of that."""
