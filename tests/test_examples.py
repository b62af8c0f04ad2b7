"""Every example, copied out alone, in its quick mode."""

import runpy
import shutil
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from . import loopback
from .hosts.sharding import fully_shard

ROOT = Path(__file__).parent.parent
ON_RANKS = {"distributed": "SPIRAL converged", "sharded": "the same bit for bit"}  # each prints it
SCRIPTS = sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - set(ON_RANKS))


def shows_data(axes):
    """Whether it has finite points or pixels that are not all alike."""
    drawn = [line.get_xydata() for line in axes.lines] + [x.get_array() for x in axes.images]
    drawn += [x.get_offsets() if x.get_array() is None else x.get_array() for x in axes.collections]
    drawn += [
        bar.get_bbox().get_points()
        for bars in axes.containers
        for bar in getattr(bars, "patches", ())
    ]
    return any(len(np.unique(np.ma.masked_invalid(x).compressed())) > 2 for x in drawn)


@pytest.mark.filterwarnings("ignore", "error::torch_spiral.ConvergenceWarning")
@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.slow
def test_an_example_runs_and_saves_its_plot(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(
        str(shutil.copy(ROOT / "examples" / f"{name}.py", tmp_path)), run_name="__main__"
    )
    panels = [axes for number in plt.get_fignums() for axes in plt.figure(number).axes]
    plt.close("all")
    assert panels and all(map(shows_data, panels))
    assert plt.imread(tmp_path / f"{name}.png").std() > 0.01


@pytest.mark.parametrize("name", ON_RANKS)
@pytest.mark.slow
def test_a_torchrun_example(name, tmp_path):
    if name == "sharded" and fully_shard is None:
        pytest.skip("it needs FSDP2 on a CPU")
    done = loopback.torchrun(ROOT / "examples" / f"{name}.py", "--quick", cwd=tmp_path)
    assert done.stdout.count(ON_RANKS[name]) == 2, done.stderr
    assert (tmp_path / f"{name}.png").exists()
