"""Reads what earlier releases have saved. Only the loaders call it."""
