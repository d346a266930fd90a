"""`encode`: a tensor in the fewest bytes for a given error."""
