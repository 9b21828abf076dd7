"""Time jaxols against its peers on a CPU, and write speed.json and speed.png.

The exit status is nonzero if a peer's results disagree with ours.
"""

import argparse
import json
import os
import platform
from pathlib import Path

import against_release
import inference
import jax
from matplotlib.figure import Figure

import batched
import cold
import kernels
import mechanisms
import ridge
from jaxols._jax import native

SECTIONS = {
    "headline": batched.headline,
    "refits": batched.refits,
    "randomization": batched.randomization,
    "shapes": batched.shapes,
    "gram": kernels.gram,
    "genotypes": kernels.genotypes,
    "replications": cold.replications,
    "coverage": cold.coverage,
    "sweep": cold.sweep,
    "first-calls": against_release.first_calls,
    "compiling": against_release.compiling,
    "episodes": batched.episodes,
    "errors": inference.errors,
    "statistics": against_release.batches,
    "ridge": ridge.ridge,
    "outside-jit": inference.outside_jit,
    "overheads": batched.overheads,
    "gradients": batched.gradients,
    "large": batched.large,
    "mechanisms": mechanisms.mechanisms,
}


def draw(rows, path):
    figure = Figure(figsize=(9, 1 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row['task']}: {row['peer']}" for row in rows]
    speedups = [row["speedup"] for row in rows]
    colors = ["#0072B2" if speedup >= 1 else "#D55E00" for speedup in speedups]
    axes.barh(labels, [s - 1 for s in speedups], left=1, color=colors)
    for label, speedup in zip(labels, speedups, strict=True):
        text = f"{speedup:,.0f}×" if speedup >= 10 else f"{speedup:.1f}×"
        axes.text(1.01, label, text, va="center", transform=axes.get_yaxis_transform())
    axes.set(xscale="log", xlabel="Peer's time over jaxols's time (orange: the peer is faster)")
    axes.margins(y=0.01)
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")

    jax.config.update("jax_enable_x64", True)
    machine = {
        "device": jax.devices()[0].device_kind,
        "architecture": platform.machine(),
        "cores": os.cpu_count(),
        "jax": jax.__version__,
        "kernel": str(native.load()),
        "torch": (torch := batched.peers.load_torch()) and torch.__version__,
    }
    print(machine)
    results = {}
    for name in args.sections or SECTIONS:
        print(f"\n{name}")
        results[name] = []
        for row in SECTIONS[name](args.repeats):
            results[name].append(row)
            cells = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
            print(" ", "; ".join(cells), flush=True)

    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "speed.json").write_text(
        json.dumps({"machine": machine, **results}, indent=1) + "\n"
    )
    ourselves = "Release", "jaxols", "the same"
    races = [row for rows in results.values() for row in rows if "speedup" in row]
    if races := [row for row in races if not row["peer"].startswith(ourselves)]:
        draw(races, args.out / "speed.png")


if __name__ == "__main__":
    main()
