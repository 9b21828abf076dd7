"""The README and the manual: their examples run, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxols
import jaxols.sklearn

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)

# A lone process has no cluster to join; tests/sim/test_processes.py starts a real one.
PRELUDE = "import jax; jax.distributed.initialize = lambda: None"
END = "-- end of block --\n"


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    examples = EXAMPLE.findall(read(page))
    assert len(examples) == read(page).count("```python")
    script = tmp_path / "page.py"
    blocks = [f"{code}print({END!r}, end='')" for code, _ in examples]
    script.write_text("\n".join([PRELUDE, *blocks]), encoding="utf-8")
    # A new process has a reader's settings instead of the suite's.
    env = {**os.environ, "PYTHONPATH": str(ROOT), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-W", "error", script]
    done = subprocess.run(
        command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    for (_, shown), printed in zip(examples, done.stdout.split(END)[:-1], strict=True):
        assert not shown or printed == shown, printed


def test_readme_links_exist_and_reach_every_page_and_notebook():
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#:]+)[)#]", read(PAGES[0]))}
    assert [path for path in linked if not path.exists()] == []
    assert {*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")} <= linked


def test_reference_lists_every_public_name():
    modules = jaxols, jaxols.causal, jaxols.sim, jaxols.sklearn
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    listed = re.findall(r"^::: (\S+)", read(ROOT / "docs/reference.md"), re.M)
    assert set(listed) == public - {"jaxols.causal", "jaxols.sim"}
