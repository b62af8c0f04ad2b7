"""Turns the user's data into fixed blocks."""
