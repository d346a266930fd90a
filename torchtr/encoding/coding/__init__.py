"""Lossless coding of integer arrays. Every probability comes from integer arithmetic."""
