"""Leaving out rows, sets and columns, and what is chosen or learned by doing so."""
