"""One class for each way that data is stored."""
