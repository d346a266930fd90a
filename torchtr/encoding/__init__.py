"""`encode`: a tensor in the fewest bytes for a given error.

target.py, blocks.py             read the data and survey it
hosvd.py, candidates.py          fit a Tucker model and plain rings
tucker_model.py, ring_model.py   round either for a given step, by rounding.py
trials.py, search.py             find the model and the step that meet the bound in fewest bytes
model.py, cells.py               what a file holds: a model, and a residual for each cell
file_format.py, result.py        the file, and `Encoded`, which decodes it
"""
