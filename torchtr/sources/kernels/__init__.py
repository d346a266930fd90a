"""The computations that passes over data are made of."""
