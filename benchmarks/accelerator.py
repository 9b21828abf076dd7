"""Compile jaxols for an NVIDIA H100 or a TPU v5e, on a machine with neither. Nothing is run.

`make compile` installs the compilers and calls this. The counts come from the compiled programs,
and say nothing certain about speed.
"""

import argparse
import fnmatch
import os
import re
import sys
import traceback
from collections.abc import Sequence
from typing import Any
from unittest import mock

# Before JAX loads the TPU's compiler, which would otherwise ask a cloud's metadata server where
# it is. With these it needs no network.
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_LOG_DIR="disabled",
)

import jax
from jax.experimental import topologies

from accelerator_programs import REPRESENTATIVE, Program, headline, table
from jaxols._jax import devices

H100 = {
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
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in H100.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
)
PLATFORMS: dict[str, dict[str, Any]] = {
    "tpu": {"platform": "tpu", "topology_name": "v5e:2x2"},
    "gpu": {"platform": "cuda", "target_config": TARGET, "topology": "1x1x4"},
}
MEMORY = {"tpu": 16 * 10**9, "gpu": 60 * 10**9}  # that JAX may use


def matches(name: str, pattern: str) -> bool:
    """`fit` matches `fit/tall` and `fit:svd/wide`, but `fit/tall` only itself."""
    return any(fnmatch.fnmatchcase(name, pattern + rest) for rest in ("", "[:/]*"))


def cpu_seconds() -> float:
    """Children count, as the GPU's assembler is one."""
    spent = os.times()
    return spent.user + spent.system + spent.children_user + spent.children_system


def counts(compiled: jax.stages.Compiled) -> str:
    text = compiled.as_text()
    kinds = (
        f"{len(re.findall(rf' {k}[(]', text))} {k}" for k in ("fusion", "conditional", "while")
    )
    always = text[text.index("\nENTRY") :].count(" fusion(")
    megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
    return f"{', '.join(kinds)}; {always} fusions always run; {megabytes:.0f} MB of temporaries"


def compile_for(platform: str, programs: Sequence[Program]) -> dict[str, bool]:
    """Print a line for each program, and return whether each that was tried compiled."""
    chips = topologies.get_topology_desc(**PLATFORMS[platform]).devices
    width, passed = max(len(program.name) for program in programs), {}
    for program in programs:
        # The name comes first, in case the compiler ends the process.
        print(f"{platform} {program.name:{width}}", end=" ", flush=True)
        if platform in program.skips:
            print(f"skipped: {program.skips[platform]}", flush=True)
            continue
        name, start = f"{platform} {program.name}", cpu_seconds()
        try:
            compiled = program.compile(chips)
        except Exception:
            print("FAILED", flush=True)
            traceback.print_exc()
            passed[name] = False
        else:
            print(f"{cpu_seconds() - start:6.1f} CPU s; {counts(compiled)}", flush=True)
            passed[name] = True
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="gpu (the default) or tpu; and programs, such as fit, fit:cholesky/wide, 'loo_*' or "
        "'*' for all, which takes hours (default: a representative dozen)",
    )
    parser.add_argument("--list", action="store_true", help="name the programs, and compile none")
    args = parser.parse_intermixed_args()
    platforms = [name for name in PLATFORMS if name in args.names] or ["gpu"]
    patterns, programs = [name for name in args.names if name not in PLATFORMS], table()
    if not patterns and not args.list:
        usual = *(program.name for program in headline()), *REPRESENTATIVE
        programs = [program for program in programs if program.name in usual]
    for pattern in patterns:
        if not any(matches(program.name, pattern) for program in programs):
            parser.error(f"no platform or program is named {pattern!r}; --list names the programs")
    programs = [p for p in programs if any(matches(p.name, each) for each in patterns or ["*"])]
    if args.list:
        print(*(program.name for program in programs), sep="\n")
        return 0

    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)  # a hit would prove and time nothing
    passed: dict[str, bool] = {}
    for platform in platforms:
        with mock.patch.object(devices, "device_bytes", return_value=MEMORY[platform]):
            passed |= compile_for(platform, programs)
    print(f"{sum(passed.values())} of {len(passed)} programs compiled with jax {jax.__version__}.")
    if failed := [name for name in passed if not passed[name]]:
        print(f"Failed: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
