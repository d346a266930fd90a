"""Predictions from the cells around a gap, which need no ring."""
