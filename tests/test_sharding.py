"""Several devices, and several processes."""

import runpy
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.helpers import ROOT, least_deviations, python

EXAMPLE = ROOT / "docs" / "examples" / "distributed.py"


@pytest.mark.slow
def test_four_devices_find_the_minimum_and_never_gather_the_bundle():
    result = python("-m", "tests.on_four_devices", quick=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_shard_map_is_as_vmap():
    result = python("-m", "tests.under_shard_map", quick=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_two_processes_on_loopback_find_the_minimum(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(lambda index: python(EXAMPLE, address, 2, index, quick=True), range(2))
        )

    example = runpy.run_path(str(EXAMPLE))
    data = tuple(map(np.concatenate, zip(*map(example["load"], range(2)), strict=True)))
    best = least_deviations(*data)[1] / len(data[1])
    for result in results:
        assert result.returncode == 0, result.stderr
        status, value = result.stdout.splitlines()[-1].split()
        assert status == "CONVERGED"
        assert float(value) == pytest.approx(best, rel=1e-8)
