"""SPIRALW under DeepSpeed's ZeRO, which shows it flat pieces, one group at a time."""

import os

import pytest
import torch
from torch.testing import assert_close

from torch_spiral import SPIRALW

from .. import loopback
from ..step.models import draw, error, mlp, smooth


def trained(kind, stage, rank):
    """The predictions after 20 steps with two rates and a schedule, and a pause after ten."""
    import deepspeed

    deepspeed.comm.torch.build_shm_op = lambda: None  # gloo will do, and needs no compiler

    def build():
        model = mlp()
        slow = {"params": [*model[0].parameters()], "lr": 1e-5}
        opt = kind([slow, {"params": [*model[1:].parameters()]}], 1e-2)
        config = {
            "train_micro_batch_size_per_gpu": 32,
            "zero_optimization": {"stage": stage, "reduce_bucket_size": 10_000},
            "zero_allow_untested_optimizer": True,
        }
        schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: 1 - step / 20)
        return deepspeed.initialize(
            model=model, optimizer=opt, lr_scheduler=schedule, config=config
        )[0]

    engine, folder = build(), f"{kind.__name__} {stage}"
    for step in range(20):
        if step == 10:
            engine.save_checkpoint(folder)
            (engine := build()).load_checkpoint(folder)
        x = draw(2 * step + rank, 32, 16)
        engine.backward((engine(x) - smooth()(x)).square().mean())
        engine.step()
    with torch.no_grad():
        return engine(draw(99, 256, 16))


def compared(stage, rank, world):
    os.environ.update(DS_ACCELERATOR="cpu", RANK=str(rank), WORLD_SIZE=str(world))
    with pytest.warns(UserWarning, match="flat pieces.*fully_shard"):
        found = trained(SPIRALW, stage, rank)
    assert_close(found, trained(torch.optim.AdamW, stage, rank), rtol=0, atol=1e-4)
    x = draw(99, 256, 16)
    assert (found - smooth()(x)).square().mean() < error(mlp(), smooth(), x) / 2
    return found


def stage_1(rank, world):
    return compared(1, rank, world)


def stage_2(rank, world):
    return compared(2, rank, world)


def stage_3(rank, world):
    return compared(3, rank, world)


SCENARIOS = stage_1, stage_2, stage_3


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    return loopback.run(SCENARIOS, 2, tmp_path_factory.mktemp("world"))


@pytest.mark.parametrize("name", [function.__name__ for function in SCENARIOS])
def test_it_takes_adamws_steps_resumes_and_says_that_nothing_is_whitened(outcomes, name):
    loopback.assert_agreed(outcomes, name)
