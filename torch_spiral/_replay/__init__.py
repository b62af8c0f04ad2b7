"""Connects the algorithm's flat vectors to parameters, batches and the user's loss."""
