"""Fixed blocks from a `DataLoader`, whose sampler and data set are code of the user's."""
