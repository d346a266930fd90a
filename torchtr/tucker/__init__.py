"""Tucker compression by the higher-order SVD, for data in memory or read in passes.

    1. Find each mode's leading directions, in one pass.        subspaces.py
    2. Choose the core's sizes from the modes' spectra.         core_sizes.py
    3. Optionally, improve the directions by a step of HOOI.    hosvd.py
    4. Project the data on the directions, in one pass.         hosvd.py

Each pass is a sum over the blocks of the data (sums.py), made by torch on the data's device.
"""
