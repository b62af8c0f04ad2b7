"""What a step dispatches, holds and lets go of."""

import math
import sys
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_spiral import SPIRALW
from torch_spiral._step import buckets

from ..problems import assert_identical
from .models import backward, draw, mlp, train, weights

LAYER = [(768, 2304), (768, 768), (768, 3072), (3072, 768), (2304,), (3072,), *[(768,)] * 6]
SHAPES = {
    "GPT-2": [(50257, 768), (1024, 768), (768,), (768,), *LAYER * 12],
    "LoRA": [(16, 4096), (4096, 16)] * 224,
}
on_meta = pytest.mark.skipif(
    not torch._C._dispatch_has_kernel_for_dispatch_key("aten::_fused_adamw_", "Meta"),
    reason="this torch has no fused AdamW on meta",
)


class Watch(TorchDispatchMode):
    """Counts the operations that are no views, and notes the largest tensor that one makes."""

    count = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if not (function.is_view or function.__name__.startswith("_unsafe_view")):
            self.count += 1
            self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result


def with_gradients(shapes, **options):
    tensors = [torch.zeros(shape, **options) for shape in shapes]
    for x in tensors:
        x.grad = torch.ones_like(x)
    return tensors


@pytest.mark.cpu("it has a dispatch mode of its own")
@pytest.mark.parametrize("shapes", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(("rate", "most"), [(1e-3, 285), (None, 850)])
@on_meta
def test_a_step_is_few_operations_and_reads_nothing(shapes, rate, most):
    """A tensor on `meta` cannot be read. Of the steps 101 to 104, one adds to the covariances."""
    opt = SPIRALW(with_gradients(shapes, device="meta"), rate)
    opt.step()
    for state in opt.state.values():
        state["step"].fill_(100)
    with Watch() as watch:
        for _ in range(4):
            opt.step()
    assert watch.count / 4 < most  # the roots add under 15


@pytest.mark.parametrize(
    "shape", [(256, 256), (384, 1536), (5000, 64), (128, 64, 3, 3), (509, 521), (4, 256, 300)]
)
@pytest.mark.parametrize(("rate", "copies"), [(1e-3, 2.02), (None, 2.1)])
def test_the_state_is_about_two_copies_at_most(shape, rate, copies):
    opt = SPIRALW(tensors := with_gradients([shape]), rate)
    opt.step()
    assert sum(x.numel() for x in opt.state[tensors[0]].values()) < copies * math.prod(shape)


@pytest.mark.cpu("it has a dispatch mode of its own")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@on_meta
def test_a_table_of_500_million_weights_needs_little_scratch(dtype):
    opt = SPIRALW(with_gradients([(500_000, 1000)], device="meta", dtype=dtype), 1e-3)
    opt.step()
    with Watch() as watch:
        opt.step()
    assert watch.largest <= buckets.LARGEST


@pytest.mark.cpu("the simulated device may lack half precision")
def test_a_table_in_half_precision_steps_alike_in_slices(monkeypatch):
    def trained():
        opt = SPIRALW([w := draw(0, 1000, 8).bfloat16()], 1e-3)
        for step in range(5):
            w.grad = draw(step, 1000, 8).bfloat16()
            opt.step()
        return w, opt.state[w]

    whole = trained()
    monkeypatch.setattr(buckets, "LARGEST_ON_A_CPU", 8 * 96)
    assert_identical(trained(), whole)


def test_a_host_that_offloads_the_state_frees_it():
    model, twin = mlp(), mlp()
    train(model, opt := SPIRALW(model.parameters(), 1e-2), 5)
    old = [weakref.ref(x) for state in opt.state.values() for x in state.values()]
    assert all(reference()._base is None for reference in old)
    for state in opt.state.values():
        state.update({key: x.to("cpu", torch.float64) for key, x in state.items()})
    assert not any(reference() is not None for reference in old)
    train(model, opt, range(5, 8)), train(twin, SPIRALW(twin.parameters(), 1e-2), 8)
    assert_identical(weights(model), weights(twin))


@pytest.mark.cpu("it has a dispatch mode of its own")
def test_tensors_that_begin_one_by_one_cost_what_they_would_alone():
    tensors = with_gradients([(16, 16)] * 30)
    opt, counts = SPIRALW(tensors, 1e-3), []
    for index in range(len(tensors)):
        opt.zero_grad()
        tensors[index].grad = torch.ones(16, 16)
        with Watch() as watch:
            opt.step()
        counts.append(watch.count)
    assert len(set(counts)) == 1


@pytest.mark.parametrize("source", [torch.optim.AdamW, SPIRALW])
def test_ctrl_c_anywhere_in_the_first_step_after_a_load_loses_no_tensor(source):
    train(first := mlp(width=12), other := source(first.parameters()), 3)

    def interrupt(frame, event, argument):
        nonlocal lines
        if "torch_spiral" in frame.f_code.co_filename and not (lines := lines - 1):
            raise KeyboardInterrupt
        return interrupt

    for budget in range(1, 3000, 47):
        model, lines = mlp(width=12), budget
        (opt := SPIRALW(model.parameters(), 1e-3)).load_state_dict(other.state_dict())
        backward(model)
        sys.settrace(interrupt)
        try:
            opt.step()
        except KeyboardInterrupt:
            torch.set_grad_enabled(True)
        finally:
            sys.settrace(None)
        before = weights(model)
        opt.step()
        assert not any(map(torch.equal, weights(model), before))
        assert all(state["step"] in (4, 5) for state in opt.state.values())
        opt.load_state_dict(opt.state_dict())
