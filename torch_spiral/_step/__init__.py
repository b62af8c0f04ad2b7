"""The step of a network, on lists of tensors."""
