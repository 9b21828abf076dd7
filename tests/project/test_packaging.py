"""The package as users get it: installed without extras, and used away from the checkout."""

import csv
import os
import re
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def run(*command, cwd, **variables):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    strict = "--config-settings=cmake.define.JAXOLS_STRICT=ON"
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", strict, ROOT, cwd=folder)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, with_pip=True, symlinks=True)
    return folder


@pytest.fixture(params=["wheel", "git"])
def installed(request, environment):
    """The environment's scripts. Both sources share it, so that JAX is installed once."""
    if request.param == "wheel":
        source = request.getfixturevalue("wheel")
    else:
        source = f"git+{ROOT.as_uri()}"
    scripts = environment / "bin"
    run(scripts / "pip", "install", "--no-compile", source, cwd=environment)
    yield scripts
    run(scripts / "pip", "uninstall", "--yes", "jaxols", cwd=environment)


def test_citation_has_the_package_version():
    assert f"\nversion: {VERSION}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.install
def test_wheel_holds_the_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("jaxols/**/*.py")}
    kernels = {name for name in names if re.fullmatch(r"jaxols/_jax/kernel-\w+\.so", name)}
    assert "jaxols/_jax/kernel-portable.so" in kernels
    assert {name for name in names if name[-1] != "/"} == sources | kernels | {"jaxols/py.typed"}
    assert "-py3-none-" in wheel.name


@pytest.mark.install
def test_without_a_compiler_it_installs_and_fits(environment, tmp_path):
    scripts = environment / "bin"
    run(scripts / "pip", "install", "--no-compile", ROOT, cwd=tmp_path, CXX="/no/compiler")
    try:
        assert "\nkernel: none (it was not built" in run(scripts / "jaxols", "info", cwd=tmp_path)
        code = "import jaxols; print(jaxols.fit([[1, 1], [2, 2]], [4, 8]).coef.round(3))"
        assert run(scripts / "python", "-c", code, cwd=tmp_path) == "[2. 2.]\n"
    finally:
        run(scripts / "pip", "uninstall", "--yes", "jaxols", cwd=tmp_path)


@pytest.mark.install
@pytest.mark.sample("wheel")
def test_installed_package_runs_a_study(installed, tmp_path):
    printed = run(installed / "jaxols", "run", "coverage", "--designs", "4", cwd=tmp_path)
    assert re.match(r"kernel: (avx2|avx512|portable)\n", printed)
    with open(tmp_path / "results/coverage.csv", newline="") as file:
        found = [float(r["value"]) for r in csv.DictReader(file) if r["measure"] == "coverage"]
    assert found and all(0 <= value <= 1 for value in found)
    assert (tmp_path / "results/coverage.png").stat().st_size

    code = "import jaxols, optax; print(jaxols.__file__); print(jaxols.__version__)"
    location, version = run(installed / "python", "-c", code, cwd=tmp_path).splitlines()
    assert Path(location).is_relative_to(installed.parent)
    assert version == VERSION
