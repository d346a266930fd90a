"""Dense data with missing cells: its mask, and the Gram matrices that follow from a mask."""
