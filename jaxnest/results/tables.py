"""Text with tables, for terminals and notebooks, and parameters as named columns."""

import html
import math
from collections.abc import Container, Sequence
from typing import Any

import jax
import numpy as np

Table = Sequence[Sequence[str]]


def _text_table(table: Table) -> str:
    table = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in table
    )


def _html_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


class Report(str):
    """A string that shows itself without quotes, and as HTML in a notebook."""

    lines: Sequence[str] = ()
    table: Table = ()

    @classmethod
    def of(cls, lines: Sequence[str], table: Table) -> "Report":
        blocks = ["\n".join(lines), _text_table(table) if table else ""]
        report = cls("\n\n".join(block for block in blocks if block))
        report.lines, report.table = lines, table
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        text = "<br>".join(html.escape(line) for line in self.lines)
        table = _html_table(self.table) if self.table else ""
        # The classes keep MathJax from reading a $ in a name as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>{table}</div>'


def format_like(value: float, error: float) -> str:
    """`value`, to the second significant digit of `error`."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if decimals <= 8 and abs(value) < 1e9:
        return f"{value:.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(digits, 15)}e}"


def plus_minus(value: float, error: float) -> str:
    return f"{format_like(value, error)} ± {format_like(error, error)}"


def unused(name: str, taken: Container[str], mark: str = "'") -> str:
    while name in taken:
        name += mark
    return name


def named_leaves(samples: Any) -> dict[str, np.ndarray]:
    """Each leaf under a distinct name made of its path; `x` for a prior without names."""
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"x{name}"
        named[unused(name, named)] = np.asarray(leaf)
    return named


def named_columns(samples: Any) -> dict[str, np.ndarray]:
    """Each scalar parameter of one run as a float64 column."""
    columns: dict[str, np.ndarray] = {}
    for name, leaf in named_leaves(samples).items():
        for index in np.ndindex(leaf.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            label = unused(name + suffix, columns)
            columns[label] = leaf[(slice(None), *index)].astype(float)
    return columns
