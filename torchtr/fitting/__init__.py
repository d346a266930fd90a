"""Fitting a ring to data. Read `decompose.py`, `pipeline.py` and `stages.py` first."""
