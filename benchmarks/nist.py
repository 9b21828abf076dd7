"""Correct digits on NIST's linear regression data sets, from a folder of their .dat files."""

import re
import sys
from pathlib import Path

import jax
import numpy as np

import jaxols


def correct_digits(text: str) -> float:
    """Of the worst coefficient."""
    header, rows = text.rsplit("Data:", 1)
    certified = {int(j): float(b) for j, b in re.findall(r"^\s*B(\d+)\s+(\S+)", header, re.M)}
    data = np.loadtxt(rows.splitlines()[1:])
    y, X = data[:, 0], data[:, 1:]
    if X.shape[1] == 1:
        X = X ** np.arange(1, max(certified) + 1)
    expected = np.array([certified[j] for j in sorted(certified, key=lambda j: j == 0)])
    coef = np.asarray(jaxols.fit(X, y, intercept=0 in certified).coef)
    return -np.log10(max(np.abs(coef / expected - 1).max(), 1e-15))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for path in sorted(Path(sys.argv[1]).glob("*.dat")):
        print(f"{path.stem:10} {correct_digits(path.read_text()):.1f}")
