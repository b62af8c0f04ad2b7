"""Losses of a linear prediction, evaluated without autograd."""
