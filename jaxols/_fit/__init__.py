"""Fits and designs: their options, operators, refits and pickles."""
