"""Real gloo processes on the loopback interface. A world of two runs every scenario."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    SequentialSampler,
    Subset,
    WeightedRandomSampler,
)

from torch_spiral import (
    SPIRAL,
    BlockSampler,
    Constraint,
    ConvergenceWarning,
    LinearModel,
    directions,
)

from .. import loopback
from ..problems import PAPER, WAYS, Fit, assert_identical, assert_same_solution, reference
from ..sweep.networks import Net
from ..sweep.scans import Scan

SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def shard(fit, rank, world, size=16):
    """Shards of unequal sizes and numbers of batches."""
    edges = {2: [0, 9, 70], 3: [0, 50, 51, 70]}[world]
    fit.X, fit.y = (part[edges[rank] : edges[rank + 1]] for part in (fit.X, fit.y))
    fit.loader = list(zip(fit.X.split(size), fit.y.split(size), strict=True))
    return fit


def solved(fit, opt, loss, atol=1e-6):
    assert opt.solve(loss, progress=False).status == "converged"
    fit.assert_solved(atol)
    return fit.weights()


@scenario
def ranks_whose_samples_weigh_unlike(rank, world):
    values = torch.arange(6.0 * world).double().view(world, 3, 2)
    weights = 1 + values[:, :, 0] ** 2
    expected, found = ((weights * values.mean(2)).sum() / weights.sum()).item(), []
    for options in ({}, PAPER):
        w = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        opt = SPIRAL([w], [*values[rank]], process_group=dist.group.WORLD, **options)
        opt.solve(lambda x, w=w: ((w - x).square().mean(), 1 + x[0] ** 2), progress=False)
        assert w.item() == pytest.approx(expected)
        found.append(w.detach())
    return found


@scenario
def a_constraint_counts_once(rank, world):
    found = []
    for fit, group in ((Fit(), None), (shard(Fit(), rank, world), dist.group.WORLD)):
        total = Constraint(fit.model.weight.sum, 1, 1)
        result = fit.optimizer(process_group=group).solve(
            fit.loss, constraints=total, progress=False
        )
        assert result.status == "converged"
        found.append([fit.weights(), *result.multipliers])
    torch.testing.assert_close(*found, rtol=0, atol=1e-6)
    return found[1]


@scenario
def all_ranks_stop_when_one_is_out_of_time(rank, world):
    found = []
    for has_row in (False, True):
        fit = shard(Fit("logistic"), rank, world)
        rows, opt = (
            Constraint(fit.model.weight.sum, 1, 1),
            fit.optimizer(process_group=dist.group.WORLD),
        )
        with pytest.warns(ConvergenceWarning, match="max_seconds"):
            result = opt.solve(fit.loss, constraints=[rows] * has_row, max_seconds=1e6 * rank)
        assert result.status == "budget" and result.iterations <= 1
        found += [fit.weights(), torch.tensor(result.passes)]
        assert opt.solve(fit.loss, constraints=[rows] * has_row).status == "converged"
    return found


@scenario
def unequal_shards(rank, world):
    results = []
    for options, dtype, size in (
        ({}, torch.float64, 16),
        ({}, torch.float32, 1),
        (PAPER, torch.float64, 16),
    ):
        fit = shard(Fit("logistic", dtype), rank, world, size)
        torch.nn.init.constant_(fit.model.bias, rank)  # the first rank's start counts
        results.append(
            solved(
                fit,
                fit.optimizer(process_group=dist.group.WORLD, **options),
                fit.loss,
                1e-6 if size > 1 else 1e-4,
            )
        )
    return results


@scenario
def raw_units(rank, world):
    results = []
    years = torch.arange(2015, 2022, dtype=torch.float64)
    X = torch.stack([years, 1.7e9 + 3600 * years.sin(), years**0], 1)
    mine, y = X[rank::world], (2 * (years - 2018) + years.sin())[rank::world]
    for linear in (False, True):
        w = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        data = LinearModel(mine, y, w, loss="squared") if linear else [(mine, y)]
        result = SPIRAL([w], data, process_group=dist.group.WORLD).solve(
            None if linear else lambda b, w=w: (b[0] @ w - b[1]).square(), progress=False
        )
        assert result.status == "converged"
        assert w[:2].tolist() == pytest.approx([2, 1 / 3600], rel=1e-6)
        results.append(w.detach())
    return results


@scenario
def a_trial_outside_the_domain_of_one_rank(rank, world):
    x = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    draws = torch.tensor([0.9, 1.0, 1.1], dtype=torch.float64)[rank::world]
    result = SPIRAL([x], [draws], process_group=dist.group.WORLD).solve(
        lambda b: -torch.distributions.Normal(x[0], x[1], validate_args=not rank).log_prob(b),
        progress=False,
    )
    assert result.status == "converged" and x.tolist() == pytest.approx([1, 0.0816497], rel=1e-5)
    return x.detach()


@scenario
def a_full_matrix_and_a_draw_on_one_rank(rank, world):
    fit = shard(Fit(), rank, world)
    options = {"process_group": dist.group.WORLD, "redraw": True}
    solved(fit, fit.optimizer(direction=directions.SelfScaledBroyden(), **options), fit.loss)
    opt, noisy = (
        fit.optimizer(**options),
        lambda b: fit.loss((b[0] + (torch.rand(()) if rank else 0), b[1])),
    )
    assert opt.solve(noisy, max_passes=20, progress=False).status == "budget"
    return fit.weights()


@scenario
def a_large_sum(rank, world):
    from ..solver.test_sampling import STRENGTH, data, ridge

    X, y = (part.tensor_split([3000, 9000][: world - 1])[rank] for part in data())
    w, batches = (
        X.new_zeros(80).requires_grad_(),
        list(zip(X.split(512), y.split(512), strict=True)),
    )
    opt = SPIRAL([w], batches, weight_decay=STRENGTH, process_group=dist.group.WORLD)
    loss = torch.nn.functional.binary_cross_entropy_with_logits
    assert opt.solve(lambda b: loss(b[0] @ w, b[1]), progress=False).status == "converged"
    assert opt.state_dict()["spiral"]["scalars"]["damping"] and w.tolist() == pytest.approx(
        ridge(), abs=1e-5
    )
    return w.detach()


@scenario
def sweeps_on_unequal_shards_are_those_of_one_process(rank, world):
    whole, net = Net(shuffle=False), Net()
    edges = {2: [0, 9, 32], 3: [0, 20, 21, 32]}[world]
    net.loader = [[part[edges[rank] : edges[rank + 1]] for part in b] for b in whole.loader]
    whole.train(whole.optimizer())
    net.train(net.optimizer(process_group=dist.group.WORLD))
    torch.testing.assert_close(net.weights(), whole.weights(), atol=1e-3, rtol=0)
    return net.weights()


@scenario
def proximal_sweeps_on_unequal_shards_are_those_of_one_process(rank, world):
    whole, scan = Scan(), Scan()
    edges = {2: [0, 9, 58], 3: [0, 30, 31, 58]}[world]
    scan.batches = [[part[edges[rank] : edges[rank + 1]] for part in b] for b in whole.batches]
    alone, opt = whole.optimizer(), scan.optimizer(process_group=dist.group.WORLD)
    for _ in range(3):
        alone.step(whole.misfit)
        opt.step(scan.misfit)
        dist.broadcast_object_list(saved := [opt.state_dict()])  # one rank's checkpoint serves all
        (opt := scan.optimizer(process_group=dist.group.WORLD)).load_state_dict(saved[0])
    torch.testing.assert_close(scan.image, whole.image, atol=1e-8, rtol=0)
    return scan.image.detach()


@scenario
def proximal_sweeps_with_unequal_numbers_of_blocks(rank, world):
    scan, edges = Scan(48), {2: [0, 18, 48], 3: [0, 20, 21, 48]}[world]
    opt = scan.optimizer(
        scan.batches[edges[rank] : edges[rank + 1]], process_group=dist.group.WORLD
    )
    result = opt.solve(scan.misfit, progress=False)
    assert result.status == "converged" and result.history[0].objective < 5 * result.objective
    scan.assert_solved()
    return scan.image.detach()


@scenario
def a_ddp_network_sweeps_each_sample_once_with_a_short_shard(rank, world):
    results = []
    for way in WAYS[:2]:
        net, epochs = Net(seed=rank), []
        sampler = DistributedSampler(Subset(net.loader.dataset, range(481)))
        net.loader = DataLoader(sampler.dataset, 16, sampler=sampler)
        opt, net.model = net.optimizer(), DistributedDataParallel(net.model)
        for _ in range(5):
            net.seen, seen = [], [None] * world
            net.train(opt, way)
            dist.all_gather_object(seen, [row for batch in net.seen for row in batch])
            epochs.append(sum(seen, []))  # noqa: RUF017
            passes = 1 if way == "loop" else len(epochs[-1]) // 481
            assert sorted(epochs[-1]) == sorted([*range(481)] * passes)
        assert epochs[0] != epochs[1] and net.objective() < 0.3
        results.append(net.weights())
    return results


@scenario
def bare_steps_under_ddp_or_a_group(rank, world):
    results = []
    for wrapped in (True, False):
        net = Net(seed=rank)
        opt = net.optimizer("bare", process_group=None if wrapped else dist.group.WORLD)
        net.model = DistributedDataParallel(net.model) if wrapped else net.model
        net.train(opt, "bare", 5)
        assert net.objective() < 0.15
        results.append(net.weights())
    return results


@scenario
def solve_on_a_network_is_stopped_by_one_rank(rank, world):
    net = Net()
    net.loader = list(net.batches())[rank::world]
    stop = None if rank else lambda record: record.iteration == 3
    opt = net.optimizer(process_group=dist.group.WORLD)
    result = opt.solve(net.loss, max_passes=50, progress=False, callback=stop)
    assert result.iterations == 3 and result.objective == pytest.approx(net.objective(), rel=1e-5)
    return net.weights()


@scenario
def an_empty_shard(rank, world):
    fit = Fit()
    return solved(
        fit,
        SPIRAL(fit.groups(), [] if rank else fit.loader, process_group=dist.group.WORLD),
        fit.loss,
    )


@scenario
def a_linear_model(rank, world):
    results = []
    for options in ({}, PAPER):
        fit = shard(Fit(), rank, world)
        problem = LinearModel(fit.X, fit.y, *fit.model.parameters(), loss="squared", batch_size=20)
        results.append(
            solved(
                fit,
                SPIRAL(
                    fit.groups(),
                    problem,
                    lipschitz=problem.lipschitz,
                    process_group=dist.group.WORLD,
                    **options,
                ),
                None,
            )
        )
    return results


@scenario
def a_padded_sampler_and_a_ddp_model(rank, world):
    results = []
    for way, drop_last in zip(WAYS[:2], (False, True), strict=True):
        fit = Fit(samples=67)
        sampler = DistributedSampler(fit.loader.dataset, drop_last=drop_last)
        fit.loader = DataLoader(fit.loader.dataset, 11, sampler=sampler)
        opt, fit.model = fit.optimizer(), DistributedDataParallel(fit.model)
        fit.iterate(opt, way, times=25)
        fit.assert_solved()
        assert fit.model.require_backward_grad_sync
        results.append(fit.weights())
    return results


@scenario
def ddp_without_a_group_is_refused(rank, world):
    fit = Fit()
    opt, fit.model = fit.optimizer(), DistributedDataParallel(fit.model)
    with pytest.raises(ValueError, match="process_group="):
        opt.step(fit.loss)


@scenario
def one_all_reduce_a_pass_and_a_sweep_step(rank, world):
    for options, expected in (({}, 1), ({"lipschitz": 30.0, **PAPER}, 2 + 4)):
        fit = shard(Fit(), rank, world)
        opt = fit.optimizer(process_group=dist.group.WORLD, **options)
        fit.iterate(opt, times=2)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as counted:
            fit.iterate(opt)
        assert counted.call_count == expected + opt.last.backtracks


@scenario
def trouble_on_one_rank_reaches_all_and_loses_nothing(rank, world):
    calm, fit = (shard(Fit(), rank, world) for _ in range(2))
    calm_opt, opt = (each.optimizer(process_group=dist.group.WORLD) for each in (calm, fit))
    with pytest.raises(ValueError, match="starting point"):
        opt.step(lambda batch: fit.loss(batch) * (torch.nan if rank == 1 else 1))
    for way in WAYS[:2]:
        with pytest.raises(
            ZeroDivisionError if rank == 1 else RuntimeError, match=r"division|Rank 1 raised"
        ):
            fit.iterate(opt, way, loss=lambda batch: fit.loss(batch) + 0 / (rank - 1))
        fit.iterate(opt, way, times=2)
    saved = [opt.state_dict()]
    dist.broadcast_object_list(saved)  # one rank's checkpoint serves all
    opt = fit.optimizer(process_group=dist.group.WORLD)
    opt.load_state_dict(saved[0])
    fit.iterate(opt, times=2)
    calm.iterate(calm_opt, times=6)
    assert_identical((fit.weights(), opt.state_dict()), (calm.weights(), calm_opt.state_dict()))
    return fit.weights()


@scenario
def one_rank_goes_its_own_way(rank, world):
    fit = shard(Fit(), rank, world)
    with pytest.raises((TypeError, ValueError), match="must be a DataLoader"):
        SPIRAL(fit.groups(), 3 if rank else fit.loader, process_group=dist.group.WORLD)
    opt = fit.optimizer(process_group=dist.group.WORLD)
    result = opt.solve(
        fit.loss, progress=False, callback=None if rank else lambda record: record.iteration == 2
    )
    assert (result.status, result.iterations) == ("budget", 2)
    with pytest.raises(RuntimeError if rank else ZeroDivisionError):
        opt.solve(fit.loss, progress=False, callback=None if rank else lambda record: 1 / 0)
    torch.nn.init.constant_(fit.model.bias, rank)
    with pytest.raises(RuntimeError, match="different weights"):
        opt.step(fit.loss)


@scenario
def lightning_ddp(rank, world):
    from lightning.pytorch.plugins.environments import LightningEnvironment

    from torch_spiral.lightning import SPIRALCallback

    from ..lightning.test_callback import PENALTY, Module, run

    class Environment(LightningEnvironment):
        creates_processes_externally = True

    module = Module(samples=67)  # in batches of 11, some ranks have one more than others
    dataset, settings = module.fit.loader.dataset, {"strategy": "ddp", "devices": world}
    weighted = DataLoader(dataset, 11, sampler=WeightedRandomSampler(torch.ones(67), 67))
    with pytest.raises(ValueError, match="other samples in each epoch"):
        measured = SPIRALCallback(measure=True)
        run(Module(), measured, loader=weighted, plugins=[Environment()], **settings)

    class Batches(BatchSampler):
        pass

    for sampler in (BlockSampler(dataset, 11), Batches(SequentialSampler(dataset), 11, False)):
        other, loader = Module(samples=67), DataLoader(dataset, batch_sampler=sampler)
        run(other, SPIRALCallback(PENALTY), loader=loader, plugins=[Environment()], **settings)
        assert_same_solution(other.fit.weights(), reference(samples=67))
    loader = DataLoader(dataset, 11)
    trainer = run(
        module,
        SPIRALCallback(PENALTY),
        loader=loader,
        strategy="ddp",
        devices=world,
        plugins=[Environment()],
    )
    assert trainer.current_epoch < 30
    assert_same_solution(module.fit.weights(), reference(samples=67))
    assert {total for total, _, _ in module.totals} == {67}
    return module.fit.weights()


@scenario
def a_lightning_network(rank, world):
    from lightning.pytorch.plugins.environments import LightningEnvironment

    from ..lightning import test_sweeps

    class Environment(LightningEnvironment):
        creates_processes_externally = True

    network, settings = test_sweeps.Module(), {"strategy": "ddp", "devices": world}
    network.net.loader = DataLoader(Subset(network.net.loader.dataset, range(481)), 16, True)
    test_sweeps.fit(network, max_epochs=6, plugins=[Environment()], **settings)
    assert network.net.objective() < 0.3
    return network.net.weights()


def scenarios_of(world):
    """A third rank would add little to those on networks, which are slow."""
    slow = ("network", "bare_steps") if world > 2 else ()
    return [name for name in SCENARIOS if not any(word in name for word in slow)]


@pytest.fixture(scope="module", params=[2, 3])
def outcomes(request, tmp_path_factory):
    chosen = [SCENARIOS[name] for name in scenarios_of(request.param)]
    return loopback.run(chosen, request.param, tmp_path_factory.mktemp("world"))


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.slow
def test_all_ranks_pass_and_end_with_identical_weights(outcomes, name):
    if name not in scenarios_of(len(outcomes)):
        pytest.skip("two ranks are enough for it")
    loopback.assert_agreed(outcomes, name)
