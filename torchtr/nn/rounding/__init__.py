"""Rounding weights and cores to a few bits, with error compensation."""
