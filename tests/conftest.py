import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("long", derandomize=False, deadline=None, max_examples=1000)
settings.load_profile("seeded")

# The tensors are small, and test workers share the cores.
torch.set_num_threads(1)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.empty(0, device=request.param).device
