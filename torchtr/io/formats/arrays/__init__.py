"""The files of array libraries, which hold bare numbers."""
