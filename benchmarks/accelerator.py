"""Compile a batched fit for an NVIDIA H100, on a machine without one, and count what it holds.

These are counts from a compiler, and say nothing certain about speed. It needs the extra
`gpu-compile`, and Python 3.12 or later: `make bench-gpu VENV=.venv-gpu`.
"""

import os
import re
import time

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxols

SHAPE = 256, 50, 200
DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 }",
}
TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in DEVICE.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
)


def unguarded(X, y):
    L = jnp.linalg.cholesky(X @ X.T)
    C = jax.scipy.linalg.solve_triangular(L, jnp.eye(len(L)), lower=True)
    return C.T @ (C @ y) / (C**2).sum(0)


def ours(solver):
    return lambda X, y: jaxols.loo_residuals(jaxols.fit(X, y, solver=solver))


def main():
    jax.config.update("jax_enable_x64", True)
    topology = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    place = jax.NamedSharding(topologies.make_mesh(topology, (1,), ("x",)), jax.P())
    given = [jax.ShapeDtypeStruct(shape, float, sharding=place) for shape in (SHAPE, SHAPE[:2])]
    programs = {"unguarded": unguarded, "cholesky": ours("cholesky"), "auto": ours("auto")}
    for name, program in programs.items():
        start = time.perf_counter()
        compiled = jax.jit(jax.vmap(program)).lower(*given).compile()
        seconds, text = time.perf_counter() - start, compiled.as_text()
        always = text[text.index("\nENTRY") :].count(" fusion(")
        counts = (f"{len(re.findall(rf' {kind}[(]', text))} {kind}" for kind in KINDS)
        print(
            f"{name}: {seconds:.1f} s; {', '.join(counts)}; {always} fusions always run; "
            f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB of temporaries"
        )


KINDS = "fusion", "conditional", "while"

if __name__ == "__main__":
    main()
