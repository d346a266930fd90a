"""Trained networks at several sizes."""
