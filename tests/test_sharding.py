"""Several devices, and several processes."""

import runpy
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jax_rpb as rpb
from tests.helpers import ROOT, python

EXAMPLE = ROOT / "docs" / "examples" / "distributed.py"


def test_four_devices_match_one_and_never_gather_the_bundle():
    result = python("-m", "tests.on_four_devices", quick=True)
    assert result.returncode == 0, result.stderr


def test_shard_map_is_as_vmap():
    result = python("-m", "tests.under_shard_map", quick=True)
    assert result.returncode == 0, result.stderr


def test_two_processes_on_loopback_match_one(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(lambda index: python(EXAMPLE, address, 2, index, quick=True), range(2))
        )

    example = runpy.run_path(str(EXAMPLE))
    data = tuple(map(np.concatenate, zip(*map(example["load"], range(2)), strict=True)))
    alone = rpb.minimize(example["loss"], np.zeros(4), data)
    for result in results:
        assert result.returncode == 0, result.stderr
        status, value = result.stdout.splitlines()[-1].split()
        assert status == "CONVERGED"
        assert float(value) == pytest.approx(float(alone.fun), rel=1e-8)
