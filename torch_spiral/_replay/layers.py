"""Tells a neural network from other models, by the graph of its loss.

A *layer* is a matrix product or a convolution with trained weights. A network passes the output of
one layer through a nonlinear function into another. So a factorisation is none, nor is a linear
model or an image, whatever the shapes of their tensors.
"""

import enum
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

# The names of autograd's nodes, up to "Backward".
PRODUCTS = {"Mm", "Addmm", "Bmm", "Baddbmm", "Mv", "Addmv", "Dot", "Linear", "Matmul"}
PRODUCTS |= {"Convolution", "SparseAddmm", "Trilinear"}
MULTILINEAR = {"Add", "Sub", "Rsub", "Neg", "Mul", "Div", "Sum", "Mean", "Cumsum", "Conj", "Clone"}
MULTILINEAR |= {"T", "Transpose", "Permute", "View", "UnsafeView", "Reshape", "ReshapeAlias"}
MULTILINEAR |= {"Squeeze", "Unsqueeze", "Expand", "Repeat", "Select", "Slice", "Index", "Gather"}
MULTILINEAR |= {"IndexSelect", "Cat", "Stack", "Split", "Unbind", "Roll", "Flip", "ConstantPadNd"}
MULTILINEAR |= {"ToCopy", "Alias", "ViewAsReal", "ViewAsComplex", "FftC2C", "FftR2C", "FftC2R"}
FUSED = ("Rnn", "Lstm", "Gru", "Attention")  # parts of the names of nodes that hold several layers
LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.MultiheadAttention)
LAYERS += (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)  # type: ignore[assignment]


class Depth(enum.IntEnum):
    """What a tensor of the forward pass is made of."""

    DATA = 0
    WEIGHTS = 1  # it depends on trained weights, but through no layer
    OUTPUT = 2  # it is multilinear in the outputs of layers
    HIDDEN = 3  # it is a nonlinear function of them
    NETWORK = 4  # a layer has taken such hidden units


class Layers:
    """What the first loss that has a graph shows."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._own = set(map(id, parameters))
        self.depth: Depth | None = None
        self._is_opaque = False  # a custom function, such as compiled code, may hide layers

    def read(self, loss: Tensor) -> None:
        """Find the depth of the loss, children first."""
        depths: dict[Any, Depth] = {None: Depth.DATA}
        waiting = [loss.grad_fn]
        while waiting:
            if (node := waiting[-1]) in depths:
                waiting.pop()
                continue
            children = [child for child, _ in node.next_functions]  # type: ignore[union-attr]
            if unknown := [child for child in children if child not in depths]:
                waiting += unknown
            else:
                depths[node] = self._depth(node, sorted(depths[child] for child in children))
        self.depth = depths[loss.grad_fn]

    def make_a_network(self, modules: Iterable[nn.Module]) -> bool:
        """Whether it is one. Where the graph hides them, two of torch's layers count as one."""
        if self.depth is Depth.NETWORK or not self._is_opaque:
            return self.depth is Depth.NETWORK
        layers = (module for module in modules if isinstance(module, LAYERS))
        return sum(not self._own.isdisjoint(map(id, own.parameters())) for own in layers) > 1

    def _depth(self, node: Any, inputs: list[Depth]) -> Depth:
        self._is_opaque |= isinstance(node, BackwardCFunction)
        if not inputs:
            return Depth.WEIGHTS if id(getattr(node, "variable", None)) in self._own else Depth.DATA
        name, deepest = node.name().partition("Backward")[0], inputs[-1]
        if deepest in (Depth.DATA, Depth.NETWORK):
            return deepest
        if any(part in name for part in FUSED):
            return Depth.NETWORK
        if name in PRODUCTS:
            is_layer = deepest is Depth.HIDDEN and len(inputs) > 1 and inputs[-2] > Depth.DATA
            return Depth.NETWORK if is_layer else max(deepest, Depth.OUTPUT)
        return Depth.HIDDEN if deepest is Depth.OUTPUT and name not in MULTILINEAR else deepest
