"""Compressing a whole model. Start at `driver`, which calls everything else."""
