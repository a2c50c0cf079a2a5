"""Adapt the noise network to one instrument, from pairs of its pictures."""
