"""A run: its options, transactions, stopping, messages and checkpoints."""
