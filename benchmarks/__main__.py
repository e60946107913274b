"""Measure the figures of docs/benchmarks.md. All times are compared within one run."""

import argparse
import os
import platform
import subprocess
from pathlib import Path

import jax

from benchmarks.headline import headline
from benchmarks.reports import (
    black_boxes,
    compare,
    compiling,
    constraints,
    derivatives,
    inexact,
    kinks,
    layer,
    public,
    reading,
    release,
    reliability,
    rules,
    scale,
    sparse,
    split_alone,
    successes,
    wait,
    warm,
    zeros,
)

PARTS = {
    part.__name__: part
    for part in (
        wait.wait,
        compare.standard,
        compare.held_out,
        compare.large,
        black_boxes.duals,
        black_boxes.black_box,
        release.release,
        compiling.first_call,
        compiling.constrained_first_call,
        compiling.sizes,
        scale.quantile,
        scale.batch,
        scale.million,
        kinks.coupled,
        kinks.curved,
        kinks.unseen,
        kinks.conditioning,
        kinks.image,
        kinks.network,
        reading.rollouts,
        reading.written_out,
        reading.convexity,
        constraints.schittkowski,
        constraints.constrained,
        constraints.feasibility,
        constraints.box,
        public.programs,
        public.sparse_programs,
        public.cutest,
        sparse.sparse_models,
        sparse.growth,
        sparse.sparse_first_call,
        sparse.factorisation,
        zeros.zeros,
        warm.restarts,
        warm.paths,
        warm.control_loop,
        reliability.starts,
        reliability.units,
        reliability.faults,
        reliability.stress,
        reliability.forced,
        split_alone.split_alone,
        reliability.noise,
        inexact.planted_noise,
        inexact.unknown_noise,
        inexact.on_demand,
        inexact.perturbed_on_demand,
        successes.hardships,
        successes.faint,
        derivatives.jacobians,
        derivatives.gradient,
        derivatives.denoiser,
        layer.layer,
        rules.rules,
    )
}


def _commit() -> str:
    command = ["git", "describe", "--always", "--dirty= with changes", "--exclude=*"]
    try:
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    words = f"any of {', '.join(PARTS)}; or all, for hours. By default, the README's figures"
    parser.add_argument("parts", nargs="*", help=words)
    chosen = parser.parse_args().parts
    if unknown := [name for name in chosen if name not in (*PARTS, "all")]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    print(
        f"Commit {_commit()}, JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores ({platform.machine()})"
    )
    if not chosen:
        headline()
    for name in PARTS if "all" in chosen else chosen:
        if figures := PARTS[name]():
            print("", *figures, sep="\n")
        jax.clear_caches()  # a process can map only so many compiled programs


if __name__ == "__main__":
    main()
