"""The table behind `make compile`, which needs compilers that the tests do not have."""

import inspect
import runpy
from pathlib import Path

import jax
import pytest

import jaxols


@pytest.fixture(scope="module")
def source():
    return runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/accelerator_programs.py"))


def test_every_public_function_has_a_program(source):
    covered = [program.function for program in source["table"]()] + list(source["HOST_ONLY"])
    modules = jaxols, jaxols.causal, jaxols.sim
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    functions = {name: f for name, f in public.items() if callable(f) and not inspect.isclass(f)}
    assert [name for name, function in functions.items() if function not in covered] == []


def test_no_two_programs_share_a_name(source):
    names = [program.name for program in source["table"]()]
    assert sorted(names) == sorted(set(names))


def test_the_usual_programs_exist_and_are_a_dozen(source):
    assert set(source["REPRESENTATIVE"]) <= {program.name for program in source["table"]()}
    assert len(source["REPRESENTATIVE"]) + len(source["headline"]()) == 12


@pytest.mark.parametrize("name", ["predict/wide", "simulate:cholesky"])
def test_a_program_compiles_for_the_cpu(source, name):
    [program] = [program for program in source["table"]() if program.name == name]
    with jax.enable_x64(False):
        assert "f32[" in program.compile(jax.devices()).as_text()
