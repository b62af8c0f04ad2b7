"""The step without a rate. It supplies a length and an averaging, for each tensor on its own.

As in Schedule-Free (Defazio et al., 2024), a point `z` takes long steps, `x` is their weighted
mean, and the model holds `y = x + (1 − β) (z − x)`. The state holds `z − y` as its `exp_avg`:

    z ← z − d c u − δ z        x ← (1 − w) x + w z

    u    the preconditioned gradient, whose root mean square is at most 1
    c    the size of the tensor's entries
    d    the distance to the solution in such sizes, from Prodigy (Mishchenko and Defazio, 2023)
    δ    the automatic weight decay

`u`, `c` and `d` are bounded, so no gradient can make a step longer than `LONGEST`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .blocks import is_table
from .buckets import Bucket
from .cadence import SHARE, is_drawn
from .member import Member, Settings, State
from .samples import SAMPLED, sample
from .travel import FULL_STEP

BETAS, EPS = (0.0, 0.99), 1e-12  # of the preconditioner, whose gradients have a mean size of 1
OUTLIER = 3  # a gradient is clipped at so many times the level, before it enters the level
FIRST, LONGEST = 0.01, 0.25  # the bounds of `d`
GROWTH = 4  # the power of the age with which `d` may grow; faster, it overshoots after a plateau
FACTOR = 2.0  # on Prodigy's bound, which is a low one at an averaged point
SUM_WEIGHT = 0.005  # of a new term in the two sums of that bound
NOISY_AGE = 15  # without a decay, `d ≤ √(NOISY_AGE / age)`, or noise would pile up in `z`
LEAST_SIZE, SIZE_SHARE = 0.05, 0.2  # `c` is this share of the weights' size, from this up to 1
POWER = 5  # `w` is this over the age
FIRST_SHARE, SHARE_AGE = 0.17, 20  # `1 − β` starts here, and then falls as the root of the age
DECAY, DISTURBANCE, RADIAL_WEIGHT = 0.2, 0.0025, 0.05  # see `_decay`
UPHILL, UPHILL_WEIGHT = 0.4, 0.1  # see `_restart`
FIRST_MEASURES = 100  # the first steps all renew `c`, `d` and `δ`, and then a share of them
RAREST = 9  # a sparse row that is used once in `n` steps, up to this, moves `√n` times as far


class Numbers(NamedTuple):
    """What a tensor keeps under `"rate_numbers"`. For a bucket, each is a vector."""

    steps: Tensor  # those with a gradient that was not zero
    age: Tensor  # the same, but a restart halves it
    level: Tensor  # the mean size of the entries of the loss's gradient, over the run
    distance: Tensor  # `d`
    size: Tensor  # `c`
    progress: Tensor  # the running mean of `d² ⟨g, start − y⟩`, for each entry
    uphill: Tensor  # the running mean of `⟨g, z − y⟩ / ⟨|g|, |z − y|⟩`
    radial: Tensor  # the running mean of `(⟨g, y⟩ / ⟨g, u⟩)²`


# The samples are of the start, and of the running mean of `d² g`. No rank cuts either entry.
SHAPES = {"rate_numbers": (len(Numbers._fields),), "rate_samples": (2, SAMPLED)}


class Kinds(NamedTuple):
    """What the shapes of a bucket's members say. Each is a vector over the members."""

    entries: Tensor
    least_size: Tensor
    is_table: Tensor  # 1 or 0
    decays: Tensor  # 1 for a matrix that is no table, or else 0


def finding(settings: Settings, ratio: float = 1.0, *, decays: bool = False) -> Settings:
    """The `settings` of a step that finds its rate, and takes this `ratio` of it."""
    return settings._replace(lr=ratio, betas=BETAS, eps=EPS, finds_rate=True, finds_decay=decays)


def first_state(member: Member) -> State:
    """Its own entries before the first step."""
    numbers = [0.0, 0.0, 0.0, FIRST, _least_size(member.shape), 0.0, 0.0, 0.0]
    return {"rate_numbers": member.weights.new_tensor(numbers, dtype=member.dtype)}


def numbers_of(state: State) -> Numbers:
    """Views of the numbers of one tensor."""
    return Numbers(*state["rate_numbers"])


def longest_distance(states: Iterable[State]) -> float:
    """The longest `d` of those that have taken a step, or 0. It waits for the device."""
    alike: dict[object, list[Tensor]] = {}
    for numbers in (state["rate_numbers"] for state in states if "rate_numbers" in state):
        alike.setdefault((numbers.device, numbers.dtype), []).append(numbers)
    rows = [Numbers(*row) for own in alike.values() for row in torch.stack(own).tolist()]
    return max((float(row.distance) for row in rows if row.age), default=0.0)


def step(
    bucket: Bucket,
    weights: list[Tensor],
    gradients: list[Tensor],
    of_loss: list[Tensor],
    precondition: Callable[[list[Tensor], Tensor], list[Tensor]],
) -> None:
    """Move the `weights` in place. `precondition` turns stacks of gradients into new stacks.

    The `gradients` are those `of_loss`, plus any regularizer's.
    """
    settings, kept = bucket.settings, bucket.state("rate_numbers")
    table = torch.stack(kept, 1)
    own, kinds = Numbers(*table), _kinds_of(bucket)
    y, g = bucket.stacked(weights), bucket.stacked(gradients)

    level = _level(bucket, kinds, g)
    loss_level = _level(bucket, kinds, bucket.stacked(of_loss)) if settings.regularizer else level
    live = level.sign()  # a tensor without a gradient stays as it is
    units = live / level.clamp(min=torch.finfo(level.dtype).tiny) * (-1) ** settings.maximize
    g = [x * unit for x, unit in zip(g, bucket.spread(units), strict=True)]
    if bucket.skip is not None:
        g = [x.nan_to_num_(0, 0, 0) for x in g]
    _count(own, loss_level, live)
    amplitude = (level / own.level).nan_to_num_(0).clamp_(max=1)  # so steps shrink with gradients

    u = precondition(g, live)
    norms = torch.cat([vector_norm(x.view(x.shape[0], -1), dim=1) for x in u])
    squares = bucket.sum_over_shards(norms.square_())
    scale = squares.div_(kinds.entries).sqrt_().clamp_(min=FULL_STEP).reciprocal_()
    finite = [x.nan_to_num(0, 0, 0) for x in y]  # a masked logit is infinite
    if bucket.count <= FIRST_MEASURES or is_drawn(bucket.count):
        # A regularizer alone would erase a layer before the next has begun to learn.
        most = (loss_level / level).nan_to_num_(0, 0).mul_(LONGEST)
        slopes = sample(bucket, g)
        _measure_distance(bucket, own, kinds, finite, slopes, amplitude, most)
        if bucket.count > FIRST_MEASURES:
            _restart(bucket, own, kinds, slopes, live)
        if settings.finds_decay:
            _measure_radial(bucket, own, finite, g, u, scale)
    torch._foreach_copy_(kept, table.unbind(1))

    _move(bucket, own, kinds, y, finite, g, u, scale.mul_(amplitude))
    bucket.unstack(y, weights)
    torch._foreach_add_(bucket.state("step"), 1)


def _level(bucket: Bucket, kinds: Kinds, stacks: list[Tensor]) -> Tensor:
    """The mean size of each member's entries, or 0 in a step that is skipped."""
    level = _sums(bucket, (x.abs() for x in stacks)).div_(kinds.entries).nan_to_num_(0, 0, 0)
    return level if bucket.skip is None else level.mul_(1 - bucket.skip)


def _count(own: Numbers, level: Tensor, live: Tensor) -> None:
    """Count the step, and take its gradient's `level` into the run's.

    The second gradient replaces the first, and is clipped as all later ones are. So no single one
    can hold the steps down.
    """
    clipped = level.minimum(own.level * OUTLIER).where(own.level > 0, level)
    own.level.lerp_(clipped, live / (own.steps.add_(live) - 1).clamp_(min=1))
    own.age.add_(live)


def _measure_distance(
    bucket: Bucket,
    own: Numbers,
    kinds: Kinds,
    y: list[Tensor],
    slopes: Tensor,
    amplitude: Tensor,
    most: Tensor,
) -> None:
    """Renew `c`, and let `d` grow up to the `most`. The `slopes` are the sampled entries of `g`.

    While the gradients still point away from the start, the solution lies farther off than the run
    has come. That bounds its distance from below, by `Σ d² ⟨g, start − y⟩ / ‖Σ d² g‖₁`. A table's
    rows are used too seldom for that to rise above the noise, so a table's `d` always grows.
    """
    here, live = sample(bucket, y), amplitude.sign()
    size = here.square().sum(1).div_(here.count_nonzero(1).clamp_(min=1)).sqrt_()
    own.size.lerp_(size.mul_(SIZE_SHARE).maximum(kinds.least_size).clamp_(max=1), live)
    steps = 1 if bucket.count <= FIRST_MEASURES else 1 / SHARE
    wanted = own.distance * (GROWTH * steps / own.age.clamp(min=1)).add_(1)
    if "rate_samples" in bucket.members[0].state:  # a batch's rows of a sparse table have none
        samples = torch.stack(kept := bucket.state("rate_samples"))
        start, mean = samples.unbind(1)
        if bucket.count == 2 and bucket.settings.regularizer:  # the first prox may have jumped
            start.copy_(here)
        torch.where(mean.any(1, keepdim=True), start, here, out=start)
        terms = slopes * (own.distance.square() * amplitude)[:, None]
        weight = live * SUM_WEIGHT
        own.progress.lerp_((start - here).mul_(terms).mean(1).nan_to_num_(0, 0, 0), weight)
        mean.lerp_(terms, weight[:, None])
        torch._foreach_copy_(kept, samples.unbind())
        spread = mean.abs().mean(1).mul_(own.size).mul_(bucket.settings.lr / FACTOR)
        most = most.minimum((own.progress / spread).nan_to_num_(0).maximum(kinds.is_table))
    # Noise piles up in `z`, and `c` would grow with it, unless `d` falls or the decay holds it.
    held = _harmless(own).mul_(kinds.decays / SIZE_SHARE**2).nan_to_num_(0)
    longest = (NOISY_AGE / own.age).sqrt_().maximum(held).clamp_(max=LONGEST)
    own.distance.lerp_(wanted.minimum(most.maximum(own.distance)).minimum(longest), live)


def _restart(bucket: Bucket, own: Numbers, kinds: Kinds, slopes: Tensor, live: Tensor) -> None:
    """Set `z` to `y` and halve the age, if `y` lags (as in O'Donoghue and Candès, 2015).

    Noise leaves `z` uphill of `y` in about half of the entries. If the entries agree for long, the
    loss has moved, as a GAN's does, and the mean would swing ever wider after it.
    """
    kept = bucket.state("exp_avg")
    terms = slopes * sample(bucket, bucket.stacked(kept))
    own.uphill.lerp_(terms.sum(1).div_(terms.abs_().sum(1)).nan_to_num_(0), live * UPHILL_WEIGHT)
    by_chance = (1 - UPHILL) / (kinds.entries + 1) + UPHILL  # a few entries often agree
    is_young = own.age * live < FIRST_MEASURES
    goes_on = ((own.uphill.abs() < by_chance) | is_young).to(live)
    own.age.mul_((goes_on + 1) / 2)
    own.uphill.mul_(goes_on)
    torch._foreach_mul_(kept, goes_on.unbind())


def _measure_radial(
    bucket: Bucket, own: Numbers, y: list[Tensor], g: list[Tensor], u: list[Tensor], scale: Tensor
) -> None:
    """Renew the measure of how much a scaling of the weights would disturb a batch's loss."""
    outwards, descent = (_sums(bucket, map(torch.mul, g, other)) for other in (y, u))
    squares = outwards.div_(descent.mul_(scale)).square_().nan_to_num_(0, 0, 0)
    weight = (2 / (own.age + 1)).clamp_(RADIAL_WEIGHT, 1).mul_(descent > 0)
    own.radial.lerp_(squares, weight)


def _decay(own: Numbers) -> Tensor:
    """`δ = min(DECAY d², DISTURBANCE ⟨g, step⟩ / ⟨g, y⟩)`.

    The first term holds the noise that the steps pile up in `z` at a fixed multiple of `c`, as in
    AdamC (Defazio, 2025). The second makes the decay give way where the data fixes the weights.
    """
    return _harmless(own).minimum(own.distance * DECAY).mul_(own.distance)


def _harmless(own: Numbers) -> Tensor:
    """The second term of `δ`, over `d`."""
    return own.radial.rsqrt().mul_(own.size).mul_(DISTURBANCE)


def _averaging(age: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """`w`, and the share of a step of `z` that `y` takes at once."""
    w = (age + (POWER - 1)).reciprocal_().mul_(POWER).mul_(live)
    return w, (age / SHARE_AGE).add_(1).rsqrt_().mul_(FIRST_SHARE).lerp_(live, w)


def _move(
    bucket: Bucket,
    own: Numbers,
    kinds: Kinds,
    y: list[Tensor],
    finite: list[Tensor],
    g: list[Tensor],
    u: list[Tensor],
    scale: Tensor,
) -> None:
    """Move `z` and `y`. It overwrites `finite`, `g` and `u`."""
    settings, live = bucket.settings, scale.sign()
    length = (own.distance * settings.lr).clamp_(max=1).mul_(own.size)
    w, share = _averaging(own.age, live)
    decay = _decay(own).mul_(kinds.decays * min(settings.lr, 1) ** 2)
    # A decay that the user has set acts as AdamW's, with the step of `y` for its rate.
    added = (length * settings.decay).clamp_(max=1).mul_(share * live) if settings.decay else w
    momenta = bucket.stacked(kept := bucket.state("exp_avg"))
    factors = bucket.spread(torch.stack([length * scale, decay * live, added, w, share], 1))

    moves, first = [], 0
    for z, gradient, back, m, row in zip(finite, g, u, momenta, factors, strict=True):
        member, (of_u, of_masked, of_z, w, share) = bucket.members[first], row.unbind(1)
        first += z.shape[0]
        if "row_age" in member.state:  # each row of a sparse table ages when it is used
            ages = member.state["row_age"].add_(live)[None]
            w, share = _averaging(ages, live)
            of_u = (own.steps / ages.clamp(min=1)).clamp_(max=RAREST).sqrt_().mul_(of_u)
        # `y` follows `z` only where that is not uphill, as in cautious optimizers (Liang et al.).
        follows = torch.mul(gradient, m).le_(0)
        # An entry without a gradient may be masked, and stays. But a table's rows are only waiting.
        is_used = (gradient.abs_().add_(z.abs()) if is_table(member.shape) else gradient).ne_(0)
        back.mul_(of_u)  # the step of `z`, negated
        if settings.decay:
            back.addcmul_(z, of_z).addcmul_(m, of_z)
        if settings.finds_decay and _decays(member):
            back.addcmul_(z.add_(m).mul_(is_used), of_masked)
        moves.append(follows.mul_(is_used).mul_(m).mul_(w).addcmul_(back, share, value=-1))

    if settings.max_lr:  # both points go a part of their way, so that `z` does not run ahead
        sizes = _sums(bucket, (x.square() for x in moves)).div_(kinds.entries).sqrt_()
        parts = bucket.spread((settings.max_lr / sizes).clamp_(max=1))
        torch._foreach_mul_(moves + u, parts * 2)
    torch._foreach_add_(y, moves)
    torch._foreach_sub_(momenta, moves)
    torch._foreach_sub_(momenta, u)
    bucket.unstack(momenta, kept)


def _sums(bucket: Bucket, stacks: Iterable[Tensor]) -> Tensor:
    """The sum of each member's entries."""
    sums = [x.flatten(1).sum(1) if x.ndim > 1 else x for x in stacks]
    return bucket.sum_over_shards(torch.cat(sums))


def _decays(member: Member) -> bool:
    """Biases, gains and tables are spared."""
    shape = member.shape[: member.weights.ndim]
    return shape[1:].numel() > 1 and not is_table(shape) and "rate_samples" in member.state


def _least_size(shape: Sequence[int]) -> float:
    """For a matrix it is the size that torch gives its first entries, unless it has few inputs."""
    if (inputs := math.prod(shape[1:])) == 1 or is_table(shape):
        return LEAST_SIZE
    return min((3 * inputs) ** -0.5, 2 * LEAST_SIZE)


def _kinds_of(bucket: Bucket) -> Kinds:
    decays, members = bucket.settings.finds_decay, bucket.members
    kinds = tuple((m.shape, decays and _decays(m), "rate_samples" in m.state) for m in members)
    return _kinds(kinds, members[0].weights.device, bucket.dtype)


@functools.lru_cache(1024)
def _kinds(
    kinds: tuple[tuple[torch.Size, bool, bool], ...], device: torch.device, dtype: torch.dtype
) -> Kinds:
    rows = [
        (shape.numel(), _least_size(shape) if whole else LEAST_SIZE, is_table(shape), decays)
        for shape, decays, whole in kinds
    ]
    return Kinds(*torch.tensor(rows, dtype=dtype, device=device).T)
