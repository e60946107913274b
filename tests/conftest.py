import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Runs the test with x64 on, and again with JAX's default."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param
