"""The paper's experiments, in paper mode."""
