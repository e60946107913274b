"""Solve a standard nonsmooth test problem, and print the result."""

import argparse
from collections.abc import Sequence
from typing import Any

import jax

import jax_rpb as rpb

_METHODS: dict[str, Any] = {
    "auto": None,
    "adaptive": rpb.Adaptive(),
    "split": rpb.Split(),
    "newton": rpb.Newton(),
    "classic": rpb.Classic(),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jax_rpb",
        description=__doc__,
        epilog=f"Problems: {', '.join(rpb.problems.names())}. The exit code is 0 on success, 1 if "
        "the solve ends otherwise, and 2 for a wrong call.",
    )
    add = parser.add_argument
    add("problem", nargs="?", default="maxquad", metavar="PROBLEM", help="default: %(default)s")
    add("-n", "--n", "--size", type=int, help="the size of a scalable problem")
    add(
        "--method",
        choices=_METHODS,
        default="auto",
        type=str.lower,
        help="default: %(default)s",
    )
    add(
        "--noise", type=float, default=0.0, help="inject errors this large in value and subgradient"
    )
    add("--seed", type=int, default=0, help="of the injected errors")
    add("--tol", type=float, help="the stopping tolerance")
    add("--max-evals", type=int, help="the most evaluations")
    add("--float32", action="store_true", help="in place of float64")
    add("--progress", action="store_true", help="show a live bar")
    add("--plot", metavar="FILE", help="save a convergence plot (needs matplotlib)")
    return parser


def _solve(options: argparse.Namespace) -> bool:
    problem = rpb.problems.get(options.problem, options.n)
    plot = rpb.plot if options.plot else None  # a missing matplotlib fails before the solve
    fun: Any = problem.fun
    if options.noise:
        noise = rpb.Noise(value=options.noise, grad=options.noise)
        fun = rpb.perturb(fun, noise, jax.random.key(options.seed))
    shape = "convex" if problem.convex else "nonconvex"
    print(f"{problem.name}: {shape}, n = {problem.x0.size}, method {options.method}", flush=True)
    solution = rpb.minimize(
        fun,
        problem.x0,
        method=_METHODS[options.method],
        tol=options.tol,
        max_evals=options.max_evals,
        history=plot is not None,
        progress=options.progress,
    )
    print(solution)
    value = float(problem.fun(solution.x))
    print(f"f fell from {float(problem.fun(problem.x0)):.9g} to {value:.9g}", end="")
    if problem.f_best is not None:
        print(f"; the best known value is {problem.f_best:.9g}", end="")
    print(".")
    if plot is not None:
        axes = plot.convergence(solution)
        axes.set_title(problem.name)
        axes.get_figure(root=True).savefig(options.plot, dpi=130)
        print(f"Wrote {options.plot}.")
    return bool(solution.success)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64(not options.float32):
            return 0 if _solve(options) else 1
    except (ValueError, ImportError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


if __name__ == "__main__":
    raise SystemExit(main())
