"""Choosing by risk: among strengths, over the image and among models."""
