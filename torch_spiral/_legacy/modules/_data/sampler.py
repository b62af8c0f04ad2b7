from torch_spiral import BlockSampler

__all__ = ["BlockSampler"]
