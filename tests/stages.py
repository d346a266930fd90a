"""Stages of the default call that the cost model chooses only for data too large for a test."""

import time

from torchtr import TensorRing
from torchtr.fitting.runtime.allowance import Allowance
from torchtr.fitting.runtime.monitor import Monitor
from torchtr.fitting.runtime.session import Session
from torchtr.fitting.settings import Settings
from torchtr.fitting.strategy import auto
from torchtr.fitting.strategy.compression import Compression
from torchtr.sketches.exact import ExactProblem
from torchtr.sources.adoption import recognise
from torchtr.sources.opening import Placement, open_data


def sampled_start(data, ranks, rows, *, core=None, device=None):
    """The ring that sampling finds: in the data, or in a Tucker core of at most these sizes."""
    source = open_data(recognise(data), Placement(device))
    monitor = Monitor(source, time.perf_counter(), False, None, factored=False)
    session = Session(source, Settings(ranks), monitor, Allowance(100), seed=0)
    problem = ExactProblem(source)
    if core:
        compression = Compression(source, core, session.generator("compression"))
        problem = compression.problem(compression.sizes_for_ring(ranks))
    cores = auto.sampled_start(session, problem, ranks, (rows,) * len(ranks))
    return TensorRing(cores) * source.scale
