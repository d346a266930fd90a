"""Lossless coding of integer arrays, and a quantiser that knows what its points will cost.

    entropy.py    tokens, their adaptive tables, and the stream that holds them
    context.py    the order of an array's cells, and what earlier cells say of the next
    arrays.py     whole arrays, written and read
    trellis.py    trellis-coded quantisation

All is NumPy. Every probability comes from integer arithmetic, so it is the same on any machine.
"""
