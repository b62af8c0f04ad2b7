"""What the table hands to a pack for one step, and what it gets back."""

from typing import NamedTuple

from torch import Tensor

from .averaging import Coefficients


class Turn(NamedTuple):
    """Each tensor here has a number for each member. All but `max_lr` are 0 if it must not move."""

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

    # Estimated from the sampled entries, for the distance:
    gradient_way: Tensor
    way_weights: Tensor
    weights_square: Tensor
    gradient_weights: Tensor
    gradient_square: Tensor
    way_square: Tensor
    spread: Tensor  # ‖Σ d² g‖₁
    start_size: Tensor  # ‖start‖₁
    # Exact:
    descent: Tensor  # ⟨g, u⟩
    radial: Tensor  # ⟨g, y⟩
    lag: Tensor  # ⟨u, z − y⟩
    direction_square: Tensor  # ‖u‖²
    momentum_square: Tensor  # ‖z − y‖²
