"""Estimates of the noise: from the image alone, a known level, an operator or further frames."""
