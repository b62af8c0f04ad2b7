"""The step at a given rate, against AdamW itself and against a plain transcription."""

import pytest
import torch
from torch.testing import assert_close

from torch_spiral import SPIRALW
from torch_spiral._step import buckets, roots

from ..problems import assert_identical
from .models import draw
from .transcription import Transcription

OPTIONS = [
    {},
    {"betas": (0.5, 0.9), "eps": 0.3, "weight_decay": 2.0},
    {"betas": (0.0, 0.99), "weight_decay": 0.0, "maximize": True},
]


def gradient(shape, step):
    """With correlated rows and columns, a mean, some zeros, and now and then an outlier."""
    noise = draw(step, *shape).double()
    mixed = noise + noise.roll(1, 0) + 2 * noise.mean(-1, keepdim=True) + draw(0, *shape) / 4
    return mixed * (draw(-step, *shape) < 1) * (30 if step % 20 == 19 else 1)


def run(kind, starts, steps, **options):
    """The rate changes at every step."""
    tensors = [x.clone() for x in starts]
    opt = kind(tensors, lr=0.01, **options)
    for step in range(1, steps + 1):
        opt.param_groups[0]["lr"] = 0.01 / step**0.5
        for x in tensors:
            x.grad = gradient(x.shape or (1,), step).view(x.shape).to(x.dtype)
        opt.step()
    return tensors, [opt.state[x] for x in tensors]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    ("shape", "matrices", "widths"),
    [
        ((24, 40), (1, 24, 40), (24, 40)),
        ((131, 13), (1, 131, 13), (66, 13)),  # a prime side
        ((40, 139), (1, 40, 139), (40, 70)),
        ((16, 80), (1, 16, 80), (16, None)),
        ((16, 4, 3, 3), (1, 16, 36), (16, 36)),
        ((3, 20, 16), (3, 20, 16), (20, 16)),
    ],
    ids=str,
)
def test_a_matrix_takes_the_step_of_the_transcription(
    shape, matrices, widths, options, monkeypatch
):
    monkeypatch.setattr(roots, "ROOT_ACCURACY", 1 - 1e-12)
    start, options = draw(1, *shape).double(), dict(options)
    found, _ = run(SPIRALW, [start, start], 70, **options)
    sign = -1 if options.pop("maximize", False) else 1
    plain = Transcription(start.view(matrices), widths)
    for step in range(1, 71):
        plain.step(sign * gradient(shape, step).view(matrices), 0.01 / step**0.5, **options)
    assert_close(found, [plain.W.view(shape)] * 2, rtol=0, atol=1e-9)


def test_the_roots_are_accurate_enough_in_float32():
    plain = Transcription((start := draw(1, 48, 131)).double()[None], (48, 66))
    for step in range(1, 71):
        plain.step(gradient(start.shape, step)[None], 0.01 / step**0.5, weight_decay=0)
    (found,), _ = run(SPIRALW, [start], 70, weight_decay=0)
    assert (found - plain.W).norm() < 0.02 * (start - plain.W).norm()


@pytest.mark.parametrize("options", [*OPTIONS, {"amsgrad": True}], ids=str)
def test_all_that_is_not_whitened_takes_adamws_step_under_its_keys(options):
    shapes = (), (7,), (300, 16), (10, 64), (64, 3), (8, 4, 3, 3), (1, 1, 50)
    starts = [draw(1, *shape).double() for shape in shapes]
    assert_close(
        *(run(kind, starts, 25, **options) for kind in (SPIRALW, torch.optim.AdamW)),
        check_device=False,
    )


def test_a_complex_matrix_steps_as_its_real_view():
    pairs = draw(1, 16, 12, 2)
    tensors = torch.view_as_complex(pairs.clone()), pairs
    opt = SPIRALW(tensors, 0.01)
    for step in range(10):
        pairs.grad = gradient(pairs.shape, step).float()
        tensors[0].grad = torch.view_as_complex(pairs.grad)
        opt.step()
    assert_identical(torch.view_as_real(tensors[0]), pairs)


@pytest.mark.parametrize("largest", [1, 1000, 10**6])
def test_no_tensors_step_depends_on_another(largest, monkeypatch):
    shapes = (24, 16), (24, 16), (24, 16), (16, 24), (140, 133), (140, 133), (9,), (300, 4)
    starts = [draw(seed, *shape).double() for seed, shape in enumerate(shapes)]

    def ends(parts):
        tensors = [x.clone() for x in starts]
        optimizers = [SPIRALW(own, 0.01, max_lr=0.005) for own in parts(tensors)]
        for step in range(30):
            for index, x in enumerate(tensors):  # in other units, and not always there
                x.grad = None if step % 7 == index else gradient(x.shape, step + index) * 9.0**index
            for opt in optimizers:
                opt.step()
        return tensors

    alone = ends(lambda tensors: [[x] for x in tensors])
    for name in ("LARGEST", "LARGEST_ON_A_CPU"):
        monkeypatch.setattr(buckets, name, largest)
    assert_close(ends(lambda tensors: [tensors]), alone, rtol=0, atol=1e-12)
