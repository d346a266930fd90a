"""`Stream`: a ring of data that keeps arriving."""
