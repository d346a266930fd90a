"""An array as if on disk, which counts its passes by the cells that are read."""

from torchtr.sources.blocks import DiskArray


class Counted(DiskArray):
    def __init__(self, array, **layout):
        def read(box):
            self.passes += array[box].size / array.size
            return array[box]

        self.passes = 0
        super().__init__(array.shape, read, **layout)
        self.passes = 0  # the constructor has read one cell, for the dtype
