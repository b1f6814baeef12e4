"""Summaries that read well both in a terminal and in a notebook."""

import math
import textwrap
from collections.abc import Mapping
from html import escape

import pandas as pd

from bayessae.results.comparison import SideBySide
from bayessae.results.record import Record

_WIDTH = 100
_ROWS = 10

type Block = str | Mapping[str, str] | tuple[str, pd.DataFrame]  # a paragraph, labelled facts, or a captioned table


class Page(str):
    """Text that prints without quotes, and that a notebook shows as HTML."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def page(title: str, blocks: list[Block]) -> Page:
    """Lay the ``blocks`` out twice: as text, and as HTML."""
    text = [title]
    html = [f"<h4>{escape(title)}</h4>"]
    for block in blocks:
        if isinstance(block, str):
            text.append(textwrap.fill(block, _WIDTH))
            html.append(f"<p>{escape(block)}</p>")
        elif isinstance(block, tuple):
            caption, table = block
            table = _rounded(table)
            text.append(f"{caption}\n{table.to_string()}")
            html.append(f"<p><b>{escape(caption)}</b></p>{table.to_html(border=0)}")
        else:
            indent = max(map(len, block)) + 2
            text.append("\n".join(_hanging(label.ljust(indent), fact) for label, fact in block.items()))
            html.append("<p>" + "<br>".join(f"<b>{escape(k)}:</b> {escape(v)}" for k, v in block.items()) + "</p>")
    result = Page("\n\n".join(text))
    result.html = f"<div>{''.join(html)}</div>"
    return result


def _hanging(start: str, rest: str) -> str:
    return textwrap.fill(rest, max(_WIDTH, len(start) + 40), initial_indent=start, subsequent_indent=" " * len(start))


def number(value: float) -> str:
    """Show four significant digits, or all those before the point. A missing value is a dash."""
    if math.isnan(value):
        return "-"
    if value == 0:
        return "0"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:#.4g}"


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(lambda column: column.map(number) if column.dtype.kind == "f" else column)


class CheckTable(pd.DataFrame):
    """A frame of checks that prints its verdicts in full."""

    def _is_whole(self) -> bool:
        return len(self) > 0 and list(self.columns) == ["statistic", "p_value", "passed", "verdict"]

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        width = max(len(str(name)) for name in self.index)
        lines = [f"{'check':<{width}}  statistic  p_value  passed  verdict"]
        for name, statistic, p_value, passed, verdict in self.itertuples():
            chance = "-" if math.isnan(p_value) else f"{p_value:.3f}"
            start = f"{name:<{width}}  {number(statistic):>9}  {chance:>7}  {'yes' if passed else 'NO':<6}  "
            lines.append(_hanging(start, verdict))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return _rounded(pd.DataFrame(self)).to_html(border=0)


def summarise(fit: Record) -> Page:
    """Return `Fit.summary`: the facts, the warnings, the parameters and the spread of the estimates."""
    estimation = fit.estimation
    table = fit.estimates()
    facts = {"Formula": fit.formula, "Data": str(fit.areas), **estimation.details}
    if estimation.log_likelihood is not None:
        facts["Fit"] = "log-likelihood {:.2f}, AIC {:.2f}, BIC {:.2f}".format(*fit.criteria())
    spread = table[["estimate", "se", "cv", "direct", "direct_se", "shrinkage"]].agg(["min", "median", "max"])
    if table.index.nlevels > 1:
        by_level = table.groupby(level=list(range(1, table.index.nlevels)), sort=False)
        spread = by_level["estimate"].agg(["min", "median", "max"]).assign(median_se=by_level["se"].median()).T
    blocks: list[Block] = [facts, *(f"Warning: {message}" for message in fit.estimation.warnings)]
    blocks += [("Parameters, with 95% intervals", fit.parameters().rename_axis(None)), ("Across the areas", spread.T)]
    ratio = (table["se"] / table["direct_se"].where(table["direct_se"] > 0)).dropna()
    if len(ratio):
        rows = "areas" if table.index.nlevels == 1 else "estimates"
        blocks.append(
            f"The standard error is below the direct one in {(ratio < 1).sum():,} of {len(ratio):,} {rows}. "
            f"Their median ratio is {ratio.median():.2f}."
        )
    return page(f"{fit.model_name}: {estimation.title}", blocks)


def describe_comparison(comparison: SideBySide) -> Page:
    """Return what printing a comparison shows: the fits, their medians, the first areas and any disagreements."""
    fits = comparison.fits
    table = comparison.naming.public(comparison.estimates())
    apart = comparison.naming.named(comparison.disagreements(), first=True)
    blocks: list[Block] = [{name: f"{fit.estimation.title}, {fit.formula}" for name, fit in fits.items()}]
    blocks += [f"Warning for {name}: {message}" for name, fit in fits.items() for message in fit.estimation.warnings]
    caption = f"Medians over sampled areas (width: {comparison.level * 100:g}% interval; gain: 1 - se / direct se)"
    overview = comparison.overview()
    blocks.append((caption, overview.rename_axis([None] * overview.index.nlevels)))
    shown = table[["estimate", "se", "shrinkage"]].rename_axis(columns=[None, None])
    blocks.append((f"First {_ROWS} areas" if len(table) > _ROWS else "Areas", shown.head(_ROWS)))
    if len(apart):
        caption = f"Fits differ by more than half a standard error in {len(apart):,} of {len(table):,} areas"
        blocks.append((caption + (f"; the worst {_ROWS}" if len(apart) > _ROWS else ""), apart.head(_ROWS)))
    elif len(fits) > 1:
        blocks.append("The fits agree to within half a standard error in every area.")
    return page(f"Comparison over {len(table):,} areas", blocks)


def describe_sensitivity(overview: pd.DataFrame) -> Page:
    caption = "By shift in every block's probability (changes are in standard errors)"
    return page("Sensitivity to the probabilities of a correct link", [(caption, overview.rename_axis(columns=None))])
