"""`SPIRALW`: the face of `_step/` as a `torch.optim.Optimizer`, with its groups and checkpoints."""
