"""What `explain` returns, and how it is shown."""

import html
import itertools
import os
import textwrap
from dataclasses import dataclass

from jax_rpb.program.kinks.listing import Listed

WIDTH = 100  # of a terminal
_HEADER = ("kink", "size", "where", "read")


def _short(location: str) -> str:
    return location.removeprefix(os.getcwd() + os.sep)


def _wrapped(first: str, text: str) -> str:
    """A path stays whole, so that a terminal can link it."""
    margin = " " * len(first)
    wrapper = textwrap.TextWrapper(
        WIDTH, first, margin, break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(text)


@dataclass(frozen=True, repr=False)
class Explanation:
    """What was read from a problem's program, and what `minimize` would do with it.

    Each of the `kinks` has a `kind`, a `size`, a `location`, and `unread`: None, or the reason.
    """

    kinks: tuple[Listed, ...]
    convex: bool  # True only if that is proved
    convexity: str  # or the first operation that broke the proof
    method: str  # that would run first
    plan: str  # all that might run, and why
    failure: str | None  # why the program could not be read

    def _summary(self) -> dict[str, str]:
        rows = {"method": self.plan, "convex": self.convexity.replace(os.getcwd() + os.sep, "")}
        if self.failure is not None:
            return rows | {"kinks": f"none was read, since {self.failure}."}
        return rows if self.kinks else rows | {"kinks": "none"}

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (kind, f"{size:,}", _short(location), "yes" if unread is None else f"no: {unread}.")
            for kind, size, location, unread in self.kinks
        ]

    def __repr__(self) -> str:
        lines = [_wrapped(f"{name:<8}", text) for name, text in self._summary().items()]
        rows = [_HEADER, *self._rows()] if self.kinks else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for read, alike in itertools.groupby(rows, key=lambda row: row[3]):
            answer, _, reason = read.partition(": ")
            lines += [
                f"{kind:<{widths[0]}}  {size:>{widths[1]}}  {location:<{widths[2]}}  {answer}"
                for kind, size, location, _ in alike
            ]
            lines += [_wrapped(" " * 4, reason)] if reason else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: tuple[str, ...], span: int = 1) -> str:
            style = f'colspan="{span}" style="text-align:left"'
            return "".join(f"<{tag} {style}>{html.escape(text)}</{tag}>" for text in texts)

        summary = self._summary().items()
        rows = [cells("th", (name,)) + cells("td", (text,), span=3) for name, text in summary]
        rows += [cells("th", _HEADER)] * bool(self.kinks) + [cells("td", r) for r in self._rows()]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
