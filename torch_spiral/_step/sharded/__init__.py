"""The step on `DTensor`s: how they are cut, and what the ranks send each other."""
