"""What the table hands to a pack for one step, and what it gets back."""

from typing import NamedTuple

from torch import Tensor

from .averaging import Coefficients


class Pace(NamedTuple):
    """What holds for all tensors in one step."""

    number: int  # of the youngest tensor's step, which sets the cadence
    taper: float  # a factor on the lead
    watches_lag: bool
    decays: bool  # whether any tensor does


class Turn(NamedTuple):
    """One step's inputs for a pack, with a number for each member: 0 if it must not move."""

    number: int  # of the step, which sets the cadence
    measures: bool
    max_lr: Tensor
    live: Tensor  # 1 if it takes this step
    sign: Tensor  # −1 to maximise
    l2: Tensor
    squares_weight: Tensor
    mean_square_weight: Tensor
    by: Coefficients


class Measures(NamedTuple):
    """Sums over each member's entries. `way` is `start − y`, and `u` the normalised direction."""

    # Estimated from the sampled entries:
    gradient_way: Tensor
    way_weights: Tensor
    weights_square: Tensor
    gradient_weights: Tensor
    gradient_square: Tensor
    way_square: Tensor
    spread: Tensor  # ‖Σ d² g‖₁
    start_size: Tensor  # ‖start‖₁
    gradient_recent: Tensor  # `recent` is the fading mean of the earlier gradients
    recent_square: Tensor
    # Exact:
    descent: Tensor  # ⟨g, u⟩
    radial: Tensor  # ⟨g, y⟩
    slope: Tensor  # ⟨g, z − y⟩
    direction_square: Tensor  # ‖u‖²
    momentum_square: Tensor  # ‖z − y‖²


class Totals(NamedTuple):
    """Sums over all tensors, on all devices. `m` is `z − y` in units of the tensor's step."""

    progress: Tensor
    spread: Tensor
    descent: Tensor  # ⟨g, step⟩, of the tensors that decay
    radial: Tensor  # ⟨g, y⟩, likewise
    slope: Tensor  # ⟨g, z − y⟩
    steepest: Tensor  # ‖g‖ ‖z − y‖
    agreement: Tensor  # ⟨g, recent⟩; here and in the next two, both are in units of `c`
    full_agreement: Tensor  # ‖g‖ ‖recent‖
    level: Tensor  # the lesser of their squared norms, on one scale
    direction_square: Tensor  # ‖u‖²
    momentum_square: Tensor  # ‖m‖²
