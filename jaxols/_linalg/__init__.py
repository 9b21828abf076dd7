"""Factorizations with their derivative and batching rules; the only caller of LAPACK."""
