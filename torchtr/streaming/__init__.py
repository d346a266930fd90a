"""`Stream`: a ring of data that keeps arriving.

`stream.py` is the interface, `state.py` decides when slices are absorbed, `summary.py` absorbs
them, and `labels.py` keeps their description.
"""
