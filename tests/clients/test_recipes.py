"""The recipes of the manual that the suite itself cannot run. Each asserts its own outcome."""

import subprocess
import sys

import pytest

from .. import loopback
from ..test_package import FOR_CLIENTS, ROOT, code_of


@pytest.mark.parametrize("name", FOR_CLIENTS)
def test_a_recipe_runs(name, tmp_path):
    (script := tmp_path / "train.py").write_text("".join(code_of(ROOT / "docs" / name)))
    if name == "fsdp2.md":
        done = loopback.torchrun(script, cwd=tmp_path)
    else:
        done = subprocess.run(
            [sys.executable, script], cwd=tmp_path, capture_output=True, text=True
        )
    assert done.returncode == 0, done.stderr
