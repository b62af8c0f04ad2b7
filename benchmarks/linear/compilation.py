"""What numba's compilation adds to the first step of a process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from ..report import Ratio, heading, row

FIRST_CALL = """
import time, torch, torch_spiral as s
A, w = torch.randn(2000, 100).double(), torch.zeros(100).double().requires_grad_()
problem = s.LinearModel(A, A[:, 0], w, loss="squared")
opt = s.SPIRAL([w], problem, regularizer=s.prox.L1(0.1), sweep="{}")
start = time.perf_counter()
opt.step()
print(time.perf_counter() - start)
"""


def run(folder: Path) -> list[Ratio]:
    heading(
        "The first step of a process with numba: seconds",
        ["sweep", "empty cache", "from the cache"],
    )
    for sweep in ("auto", "shuffled"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(sweep)]
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            row(
                sweep, *(float(subprocess.check_output(command, env=environment)) for _ in range(2))
            )
    return []
