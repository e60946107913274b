import gc
import os
import time
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

# Each time one of these changes a nested loop, XLA simplifies the whole program again.
LOOP_PASSES = [
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
]
# Compiling is most of the suite's time, and these cut it to a third. `helpers.python` leaves them
# out, so what it runs is compiled as it is for users.
CHEAP_COMPILING = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=" + ",".join(LOOP_PASSES),
]
if jax.__version_info__ < (0, 11):
    CHEAP_COMPILING.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(CHEAP_COMPILING)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # in the workers, whose idle threads would spin

# Subprocesses and notebooks inherit these, unless the caller has set others.
INHERITED = {
    "jax_compilation_cache_dir": str(Path(__file__).parent.parent / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_traceback_in_locations_limit": 0,  # deep stacks slow lowering
}
for name, value in INHERITED.items():
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000, 50)  # JAX's caches are large, and slow to sweep
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _room_for_programs():
    """The package trims its own caches, but not JAX's. A quick test has compiled little."""
    from jax_rpb.program import internals, recent  # the package reads XLA_FLAGS on import

    gc.freeze()  # else each collection sweeps every program so far, which takes seconds
    start = time.perf_counter()
    yield
    if time.perf_counter() - start > 1 and internals.memory_maps_in_use() > recent.CROWDED:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Runs the test with x64 on, and again with JAX's default."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
