"""Models of a tensor whose numbers are rounded: how they are fitted, stored and evaluated."""
