"""`encode`: a tensor in the fewest bytes for a given error.

    encode.py, request.py            the door
    target.py, first_pass.py         read the data and survey it
    exact.py, ranges.py              say which cells are stored exactly, and find outliers
    hosvd.py, candidates.py          fit a Tucker model, and perhaps a plain ring
    tucker_model.py, ring_model.py   round either for a given step, by rounding.py
    search.py, trials.py             predict the model and the step that meet the bound
    residuals.py                     the last pass: round and code the residual, and measure

Reading needs only these, which do not import torch:

    model.py, cells.py               what a file holds: a model, and a residual for each cell
    logarithms.py                    their scale, for a bound relative to each cell
    blocks.py, lossless.py           the streams of a residual, of marks, or of exact cells
    file_format.py, result.py        the file, and `Encoded`, which decodes it
"""
