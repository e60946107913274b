"""Evaluations and time to within 1e-4, beside other solvers."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import jax_rpb as rpb
from benchmarks.measure import fastest, geometric_mean, saved, table
from benchmarks.peers import unconstrained
from benchmarks.problems import suite

GAP = 1e-4
LARGE_BUDGET = 10_000  # as the recorded peers had at n = 1000

Counts = dict[str, np.ndarray]  # by solver, one entry for each case


def _side_by_side(
    cases: list[suite.Case], solvers: list[str], is_timed: bool = True
) -> tuple[Counts, Counts]:
    """Evaluations, and warm seconds, which are infinite where they were not taken."""
    counts, times = [], []
    for case in cases:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the peers' line searches complain at kinks
            runs = [unconstrained.SIDE_BY_SIDE[name](case, case.target(GAP)) for name in solvers]
            counts.append(np.array([run() for run in runs], float))
            solved = np.isfinite(counts[-1])
            times.append(np.full(len(runs), np.inf))
            if is_timed:
                times[-1][solved] = fastest(
                    [r for r, ok in zip(runs, solved, strict=True) if ok], 15
                )
    return tuple(dict(zip(solvers, np.transpose(rows), strict=True)) for rows in (counts, times))


def _summary(title: str, counts: Counts, times: Counts) -> None:
    ours, rows = counts["jax_rpb"], []
    with np.errstate(invalid="ignore"):
        for name, theirs in counts.items():
            speed = geometric_mean(times["jax_rpb"] / times[name]) if name in times else np.nan
            ratios = (ours / theirs)[np.isfinite(theirs)]
            solved, fewer = np.isfinite(theirs).sum(), (theirs < ours).sum()
            rows.append([name, solved, geometric_mean(ratios), float(ratios.max()), fewer, speed])
    header = [
        "solver",
        "solved",
        "our evaluations / its",
        "worst",
        "it needs fewer on",
        "our time / its",
    ]
    table(title, header, rows)


def _profile(counts: Counts) -> None:
    """Dolan and More's performance profile."""
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes, best = figure.subplots(), np.min(list(counts.values()), axis=0)
    factors = np.geomspace(1, 200, 400)
    for name, theirs in counts.items():
        share = np.mean(theirs[None] <= factors[:, None] * best[None], axis=1)
        width, style = 3 if name == "jax_rpb" else 1.3, "--" if "recorded" in name else "-"
        axes.step(factors, share, style, where="post", label=name, linewidth=width)
    axes.set(xscale="log", xlim=(1, 200), ylim=(0, 1.02), ylabel="share of the 38 problems")
    axes.set_xlabel("evaluations to within 1e-4, as a multiple of the best solver's")
    figure.legend(loc="outside right center", frameon=False)
    saved(figure, "profile.png")


def standard() -> list[str]:
    cases, recorded = suite.the_38(), suite.recorded()
    solvers = [name for name in unconstrained.SIDE_BY_SIDE if not name.endswith("under jit")]
    counts, _ = _side_by_side(cases, solvers, is_timed=False)
    for name, key in (("MPBNGC at its best", "mpbngc_at_its_best"), ("LMBM", "lmbm")):
        counts[f"{name} (recorded)"] = np.array([recorded[key][c.name] for c in cases])
    rows = zip(
        [c.name for c in cases], *(column.tolist() for column in counts.values()), strict=True
    )
    table("Evaluations to within 1e-4", ["problem", *counts], rows)
    _summary("The 38, in geometric mean over the problems that both solve", counts, {})
    ends = [rpb.minimize(case.fun, case.x0) for case in cases]
    table(
        "The 38, run to their own end",
        ["successes", "largest gap", "evaluations", "evaluations / those to 1e-4"],
        [
            [
                sum(bool(end.success) for end in ends),
                max(case.gap(end.fun) for case, end in zip(cases, ends, strict=True)),
                geometric_mean(int(end.nfev) for end in ends),
                geometric_mean(np.array([int(end.nfev) for end in ends]) / counts["jax_rpb"]),
            ]
        ],
    )
    _profile(counts)
    ours, theirs = counts["jax_rpb"], counts["MPBNGC at its best (recorded)"]
    return [
        f"We solve {np.isfinite(ours).sum()} of {len(cases)} standard problems, in "
        f"{geometric_mean(ours / theirs):.2f} of MPBNGC's evaluations."
    ]


def held_out() -> None:
    groups = {"Tuned functions at another size": suite.resized(), "New fits": suite.fits()}
    for title, cases in groups.items():
        _summary(title, *_side_by_side(cases, ["jax_rpb", "jax_rpb under jit", "Wolfe BFGS"]))


def large() -> None:
    recorded, rows = suite.recorded(), []
    solvers = ["mpbngc_at_its_best", "lmbm", "scipy_lbfgsb", "adam_best_of_4"]
    for case in suite.the_ten():
        count = float(unconstrained.ours(case, case.target(GAP), LARGE_BUDGET, jit=False)())
        rows.append([case.name, count, *(recorded[solver][case.name] for solver in solvers)])
    table("Evaluations to within 1e-4 at n = 1000", ["problem", "jax_rpb", *solvers], rows)
