"""Alternating least squares. Start at `algorithm.py`; the other files hold what it is given."""
