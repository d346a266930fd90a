"""What a dataset's numbers mean: its description, and how that comes in, is saved and goes out."""
