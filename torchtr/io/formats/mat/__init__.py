"""The two generations of MATLAB file."""
