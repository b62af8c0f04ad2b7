"""Runs scenarios in real gloo processes, whose ranks stay on this machine."""

import datetime
import gc
import os
import socket
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from .problems import assert_identical


def interface():
    return next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def run(scenarios, world, folder):
    """Call each with its rank and `world`, in `folder`. Return each rank's outcomes, by name."""
    # Forked from one fresh process, so that the ranks need not import torch each for itself.
    mp.set_forkserver_preload(["torch._dynamo", "torch.distributed.fsdp", "tests.problems"])
    mp.start_processes(_worker, (scenarios, world, folder), world, start_method="forkserver")
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(world)]


def torchrun(*arguments, cwd):
    """Start a script on two ranks, as a user would."""
    launch = (
        "--nproc-per-node=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1"
    )
    command = [sys.executable, "-m", "torch.distributed.run", *launch.split(), *arguments]
    own = {"PYTHONPATH": str(Path(__file__).parents[1]), "GLOO_SOCKET_IFNAME": interface()}
    return subprocess.run(
        command, cwd=cwd, env=os.environ | own, capture_output=True, text=True, timeout=120
    )


def assert_agreed(outcomes, name):
    """The scenario has passed on all ranks, and they have returned the same, bit for bit."""
    for own in outcomes:
        assert "error" not in own.get(name, {}), own[name]["error"]
    if any(name not in own for own in outcomes):
        pytest.fail("An earlier scenario has failed.")
    for own in outcomes:
        assert_identical(own[name], outcomes[0][name])


def _worker(rank, scenarios, world, folder):
    os.environ.update(GLOO_SOCKET_IFNAME=interface(), LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")
    os.chdir(folder)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=40), world, rank
    )
    outcomes = {}
    for scenario in scenarios:
        try:
            outcomes[scenario.__name__] = {"result": scenario(rank, world)}
        except BaseException:
            outcomes[scenario.__name__] = {"error": traceback.format_exc()}
            break  # the ranks are out of step now
    torch.save(outcomes, f"{rank}.pt")
    # Trainers hold the group in cycles, and gloo's threads may abort if they outlive Python.
    gc.collect()
    dist.destroy_process_group()
