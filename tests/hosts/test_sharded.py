"""SPIRALW on DTensors. The outside answer is the same run in one process, on whole tensors."""

import copy
import functools
import math
from types import SimpleNamespace

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    get_optimizer_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import parallel
from torch.testing import assert_close

from torch_spiral import SPIRAL, SPIRALW, prox
from torch_spiral._step import buckets

from .. import loopback
from ..problems import assert_identical
from ..step.models import draw, stored
from . import sharding
from .sharding import Collectives, backward, fsdp, held, network, train, wholes

pytestmark = pytest.mark.skipif(sharding.fully_shard is None, reason="it needs FSDP2 on a CPU")
SCENARIOS = {2: [], 4: []}
CLOSE = {"rtol": 0, "atol": 1e-9}
OPTIMIZER = functools.partial(SPIRALW)  # each scenario sets its keywords, for each of the `WAYS`
WAYS = {"given": {"lr": 1e-2}, "found": {"find_rate": True}}


def on(world):
    """The scenario runs at a given rate, and then with one that is found."""

    def register(function):
        @functools.wraps(function)
        def both_ways(*arguments):
            found = []
            for keywords in WAYS.values():
                OPTIMIZER.keywords.clear(), OPTIMIZER.keywords.update(keywords)
                found.append(function(*arguments))
            return found

        SCENARIOS[world].append(both_ways)
        return both_ways

    return register


def compared(shard, steps=12, build=OPTIMIZER, share=(0, 1), **sizes):
    single, model = network(**sizes), shard(network(**sizes))
    expected = train(single, build(single.parameters()), steps)
    assert_close(found := train(model, build(model.parameters()), steps, share), expected, **CLOSE)
    assert not any(map(torch.equal, found, wholes(network(**sizes))))
    return found


def with_regularizers(parameters):
    parameters = [*parameters]
    rules = {
        0: prox.L1(draw(0, 5, 2, 3).abs().double() / 10),
        2: prox.TopK(100),
        6: prox.GroupL1(0.02, dim=0),
        7: prox.NonNegative(),
        8: prox.Nuclear(0.01),
    }
    return OPTIMIZER([{"params": p, "regularizer": rules.get(i)} for i, p in enumerate(parameters)])


@on(2)
def fsdp_past_the_first_hundred_steps(rank, world):
    return compared(fsdp, 120, share=(rank, world))


@on(2)
def tensor_parallelism_beside_plain_tensors(rank, world):
    return compared(sharding.tensor_parallel)


@on(2)
def sequence_parallelism_leaves_partial_gradients(rank, world):
    torch.manual_seed(0)
    model = copy.deepcopy(single := nn.LayerNorm(6).double())
    parallel.parallelize_module(model, init_device_mesh("cpu", (2,)), parallel.SequenceParallel())
    optimizers = OPTIMIZER(single.parameters()), OPTIMIZER(model.parameters())
    for step in range(5):
        x = draw(step, 3, 4, 6).double()
        (single(x) - x).square().sum().backward()
        (model(part := x.chunk(2, 1)[rank]).to_local() - part).square().sum().backward()
        assert model.weight.grad.placements[0].is_partial()
        for opt in optimizers:
            opt.step()
            opt.zero_grad()
    assert_close(wholes(model), wholes(single), **CLOSE)


@on(2)
def regularizers_act_on_whole_tensors(rank, world):
    steps, zeroed = (80, (0, 2, 6)) if "lr" in OPTIMIZER.keywords else (30, (0, 2, 6, 7))
    found = compared(fsdp, steps, with_regularizers)
    assert not any(found[index].all() for index in zeroed) and found[7].min() >= 0
    mask = next(fsdp(network()).parameters()).detach()
    with pytest.raises(TypeError, match=r"strength is a DTensor.*full_tensor"):
        prox.L1(mask.abs())
    with pytest.raises(TypeError, match=r"SimpleNamespace holds a DTensor.*full_tensor"):
        OPTIMIZER([mask], regularizer=SimpleNamespace(value=torch.sum, prox=torch.mul, mask=mask))
    return found


@on(2)
def a_cap_rates_and_several_buckets(rank, world):
    def build(parameters):
        first, *rest = parameters
        return OPTIMIZER([{"params": [first], "lr": 1e-4}, {"params": rest}], max_lr=1e-4)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(buckets, "LARGEST", 1)
        return compared(fsdp, build=build)


@on(2)
def bfloat16_trains_and_resumes(rank, world):
    model, twin = (fsdp(network(dtype=torch.bfloat16)) for _ in range(2))
    first, opt, other = (
        backward(model, 0),
        OPTIMIZER(model.parameters()),
        OPTIMIZER(twin.parameters()),
    )
    train(model, opt, 30)
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(stored(opt.state_dict()))
    assert_identical(train(twin, other, range(30, 35)), found := train(model, opt, range(30, 35)))
    assert backward(model, 0) < first / 3
    return found


@on(2)
def a_rank_holds_its_share_of_the_state(rank, world):
    single, model = network(width=64, hidden=256), fsdp(network(width=64, hidden=256))
    train(single, whole := OPTIMIZER(single.parameters()), 2)
    train(model, opt := OPTIMIZER(model.parameters()), 2)
    assert held(opt) < 1.05 * held(whole) / world


@on(2)
def more_tensors_need_no_more_collectives(rank, world):
    counts = []
    for blocks in (1, 4):
        model = fsdp(network(blocks))
        opt = OPTIMIZER(model.parameters(), regularizer=prox.GroupL1(1e-3), max_lr=1e-3)
        for step in range(3):
            backward(model, step)
            with Collectives() as mode:
                opt.step()
            counts.append(mode.count)
    assert counts[:3] == counts[3:] and all(counts)


def skips_together(rank, shard):
    single, model = network(), shard(network())
    expected, opt = train(single, OPTIMIZER(single.parameters()), 4), OPTIMIZER(model.parameters())
    for step in range(4):
        backward(model, step)
        if rank == 1:  # in turn a sharded and a replicated one, under tensor parallelism
            gradient = [model[4].up.weight, model[3].bias][step % 2].grad
            getattr(gradient, "_local_tensor", gradient).view(-1)[0] = math.nan
        opt.step()
        assert opt.step_was_skipped
        found = train(model, opt, [step])
    assert_close(found, expected, **CLOSE)
    return found


@on(2)
def nan_on_one_rank(rank, world):
    return [skips_together(rank, shard) for shard in (fsdp, sharding.tensor_parallel)]


def resumed(form, source, target, name):
    """Steps 4 to 7 after a checkpoint, and the same steps with no pause."""
    model, other = source(network()), target(network())
    opt, fresh = with_regularizers(model.parameters()), with_regularizers(other.parameters())
    train(model, opt, 4)
    options = StateDictOptions(
        full_state_dict=form in ("full", "broadcast"),
        cpu_offload=form == "broadcast",
        flatten_optimizer_state_dict=form == "flattened",
    )
    saved = get_model_state_dict(model, options=options)
    saved = {"model": saved, "opt": get_optimizer_state_dict(model, opt, options=options)}
    name = f"{name}, {OPTIMIZER.keywords}"
    if options.full_state_dict:
        saved, options.cpu_offload = stored(saved), False
        options.broadcast_from_rank0 = form == "broadcast"
        expected = train(model, opt, range(4, 8))
        set_model_state_dict(other, saved["model"], options=options)
        set_optimizer_state_dict(other, fresh, saved["opt"], options=options)
        return train(other, fresh, range(4, 8)), expected
    if form == "asynchronous":  # on a group of its own, since training goes on meanwhile
        group = torch.distributed.new_group()
        saving = dcp.async_save(saved, checkpoint_id=name, process_group=group)
    else:
        dcp.save(saved, checkpoint_id=name)
    expected = train(model, opt, range(4, 8))
    if form == "asynchronous":
        saving.result()
    weights, state = get_state_dict(other, fresh, options=options)
    dcp.load(loaded := {"model": weights, "opt": state}, checkpoint_id=name)
    parts = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["opt"]}
    set_state_dict(other, fresh, **parts, options=options)
    return train(other, fresh, range(4, 8)), expected


def whole(model):
    return model


@on(2)
def every_form_of_checkpoint_resumes_bit_for_bit(rank, world):
    for form in ("sharded", "full", "broadcast", "flattened", "asynchronous"):
        assert_identical(*resumed(form, fsdp, fsdp, form))


@on(2)
def a_checkpoint_goes_from_shards_to_wholes_and_back(rank, world):
    for form in ("sharded", "full"):
        assert_close(*resumed(form, fsdp, whole, "to wholes"), **CLOSE)
        assert_close(*resumed(form, whole, fsdp, "to shards"), **CLOSE)


@on(2)
def a_plain_state_dict_of_wholes_loads_and_one_of_shards_is_refused(rank, world):
    train(single := network(), whole_opt := OPTIMIZER(single.parameters()), 3)
    opt = OPTIMIZER((model := fsdp(copy.deepcopy(single))).parameters())
    opt.load_state_dict(whole_opt.state_dict())
    assert_close(train(model, opt, range(3, 6)), train(single, whole_opt, range(3, 6)), **CLOSE)
    with pytest.raises(ValueError, match=r"one rank's shards.*torch\.distributed\.checkpoint"):
        whole_opt.load_state_dict(opt.state_dict())


@on(2)
def a_sharded_checkpoint_of_another_kind_goes_on_as_in_one_process(rank, world):
    def continued(model, first):
        train(model, old := first(model.parameters()), 3)
        (opt := SPIRALW(model.parameters(), 1e-3)).load_state_dict(old.state_dict())
        return train(model, opt, range(3, 6))

    first = torch.optim.AdamW if "lr" in OPTIMIZER.keywords else OPTIMIZER
    assert_close(continued(fsdp(network()), first), continued(network(), first), **CLOSE)


@on(2)
def the_solver_names_spiralw(rank, world):
    for shard in (fsdp, sharding.tensor_parallel):
        with pytest.raises(TypeError, match="SPIRALW"):
            SPIRAL(shard(network()).parameters())


@on(4)
def replicas_of_shards_count_once(rank, world):
    return compared(sharding.hybrid, 8, share=(rank, world)), skips_together(rank, sharding.hybrid)


@on(4)
def fsdp_over_tensor_parallelism(rank, world):
    shard = sharding.fsdp_over_tensor_parallel
    assert_close(*resumed("sharded", shard, fsdp, "two dimensions"), **CLOSE)
    return compared(shard, 8, with_regularizers), skips_together(rank, shard)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folders = {world: tmp_path_factory.mktemp("world") for world in SCENARIOS}
    return {world: loopback.run(own, world, folders[world]) for world, own in SCENARIOS.items()}


@pytest.mark.parametrize(
    ("world", "name"), [(world, f.__name__) for world, own in SCENARIOS.items() for f in own]
)
@pytest.mark.slow
def test_all_ranks_pass_and_agree(outcomes, world, name):
    loopback.assert_agreed(outcomes[world], name)
