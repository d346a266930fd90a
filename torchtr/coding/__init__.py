"""Lossless coding of integer arrays, and a quantiser that knows what its points will cost.

    arrays.py      whole arrays, written and read
    flags.py       the same for arrays of booleans
    matrices.py    the rounded weights of networks, for which reading must be faster
    context.py     a cell's neighbours, and the fit of what they say of it
    kernels.py     the compiled loops over the cells
    entropy.py     tokens, their adaptive tables, and the stream that holds them
    trellis.py     trellis-coded quantisation
    version1.py    the reader of the first version's streams
    compiling.py   numba and threads

There is no torch here. Every probability comes from integer arithmetic, so it is the same on any
machine.
"""
