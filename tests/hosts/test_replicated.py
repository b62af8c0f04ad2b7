"""SPIRALW under DDP, ZeRO and FSDP1, on two gloo processes."""

import math

import pytest
import torch
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_spiral import SPIRAL, SPIRALW, prox

from .. import loopback
from ..problems import assert_identical
from ..step.models import WAYS, stored
from . import sharding
from .sharding import backward, held, network, train, wholes

SCENARIOS = []


def scenario(function):
    SCENARIOS.append(function)
    return function


@scenario
def ddp_is_the_run_of_one_process(rank, world):
    found = []
    for way in WAYS.values():
        single, model = network(), DistributedDataParallel(network())
        found.append(train(model, way(model.parameters()), 12, (rank, world)))
        assert_close(found[-1], train(single, way(single.parameters()), 12), rtol=0, atol=1e-9)
    return found


@scenario
def replicas_stay_equal_beside_a_tensor_of_each_ranks_own(rank, world):
    model, own = DistributedDataParallel(network()), torch.zeros(21, 140).double()
    own.grad = torch.full_like(own, 100.0**rank)
    return train(model, SPIRALW([own, *model.parameters()], 1e-2), 12, (rank, world))


@scenario
def zero_at_a_given_rate_is_the_run_of_one_process(rank, world):
    single, model = network(), network()
    found = train(model, ZeroRedundancyOptimizer(model.parameters(), SPIRALW, lr=1e-2), 12)
    assert_close(found, train(single, SPIRALW(single.parameters(), 1e-2), 12), rtol=0, atol=1e-9)
    return found


@scenario
def ddp_in_bfloat16_with_a_nan_on_one_rank(rank, world):
    model = DistributedDataParallel(network(dtype=torch.bfloat16))
    first, opt = backward(model, 0), SPIRALW(model.parameters(), regularizer=prox.L1(1e-4))
    torch.manual_seed(rank)  # the ranks' streams differ
    before = train(model, opt, 40, (rank, world))
    model(torch.full((2, 16), math.nan if rank else 0.0).bfloat16()).sum().backward()
    opt.step()
    assert opt.step_was_skipped
    assert_identical(wholes(model), before)
    found = train(model, opt, range(40, 45), (rank, world))
    assert backward(model, 0) < first / 3
    return found


@scenario
def lightnings_ddp_with_each_optimizer(rank, world):
    from lightning.pytorch.plugins.environments import LightningEnvironment

    from .modules import Network, fit

    class Environment(LightningEnvironment):
        creates_processes_externally = True

    found = []
    for kind, precision in ((SPIRALW, "bf16-true"), (SPIRAL, "32-true")):
        module = Network(lambda module, kind=kind: kind(module.parameters()))
        first, settings = module.error(), {"strategy": "ddp", "devices": world, "max_epochs": 8}
        fit(module, plugins=[Environment()], precision=precision, **settings)
        assert module.error() < first / 2
        found += wholes(module)
    return found


@scenario
def the_solvers_bare_step_spares_what_no_rank_has_a_gradient_for(rank, world):
    model = network()
    opt = SPIRAL(model.parameters(), process_group=torch.distributed.group.WORLD)
    before = train(model, opt, 3, (rank, world))
    backward(model, 3, (rank, world))
    model[1].weight.grad = None
    if rank:
        model[1].bias.grad = None
    opt.step()
    assert torch.equal(model[1].weight, before[0]) and not torch.equal(model[1].bias, before[1])
    return wholes(model)


@scenario
def zero_trains_and_resumes(rank, world):
    model, twin, single = DistributedDataParallel(network()), network(), network()
    first, opt = backward(model, 0), ZeroRedundancyOptimizer(model.parameters(), SPIRALW)
    train(model, opt, 40, (rank, world))
    train(single, whole := SPIRALW(single.parameters()), 1)
    torch.distributed.all_reduce(total := torch.tensor(held(opt.optim)))
    assert backward(model, 0) < first / 3 and 0 < held(opt.optim) < total == held(whole)
    opt.consolidate_state_dict()
    torch.distributed.broadcast_object_list(saved := [None if rank else stored(opt.state_dict())])
    twin.load_state_dict(model.module.state_dict())
    (other := ZeroRedundancyOptimizer(twin.parameters(), SPIRALW)).load_state_dict(saved[0])
    assert_identical(train(twin, other, range(5)), found := train(model.module, opt, range(5)))
    return found


@scenario
def zero_with_a_share_that_is_empty_or_frozen(rank, world):
    for frozen in ([], [torch.nn.Parameter(torch.ones(99).double(), requires_grad=False)]):
        weight = (model := network())[-1].weight
        start, opt = weight.clone(), ZeroRedundancyOptimizer([weight, *frozen], SPIRALW)
        train(model, opt, 3)
        opt.consolidate_state_dict()
        assert not torch.equal(weight, start)
    return weight.detach()


@scenario
def zero_keeps_a_slow_group_slow_on_the_rank_that_holds_nothing_else(rank, world):
    model = network()
    slow, fast = model[4].up.weight, model[3].weight
    starts = slow.clone(), fast.clone()
    groups = [{"params": [slow], "lr": 1e-6}, {"params": [fast], "lr": 1e-3}]
    train(model, ZeroRedundancyOptimizer(groups, SPIRALW, find_rate=True), 10)
    assert (slow - starts[0]).abs().mean() < 0.01 * (fast - starts[1]).abs().mean()


@scenario
def fsdp1_trains_and_tells_its_cost(rank, world):
    for original in (False, True):
        settings = {"device_id": torch.device("cpu"), "use_orig_params": original}
        model = FullyShardedDataParallel(network(), **settings)
        first, opt = backward(model, 0), SPIRALW(model.parameters())
        with pytest.warns(UserWarning, match="flat pieces.*fully_shard"):
            train(model, opt, 60, (rank, world))
        assert backward(model, 0) < first / 3
        with pytest.raises(TypeError, match=r"TopK.*whole tensors"):
            SPIRALW(model.parameters(), regularizer=prox.TopK(3)).step()
        with pytest.raises(TypeError, match="SPIRALW"):
            SPIRAL(model.parameters())


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    chosen = SCENARIOS if sharding.fully_shard else SCENARIOS[:-1]
    return loopback.run(chosen, 2, tmp_path_factory.mktemp("world"))


@pytest.mark.parametrize("name", [function.__name__ for function in SCENARIOS])
@pytest.mark.slow
def test_all_ranks_pass_and_agree(outcomes, name):
    if "fsdp" in name and sharding.fully_shard is None:
        pytest.skip("it needs FSDP on a CPU")
    loopback.assert_agreed(outcomes, name)
