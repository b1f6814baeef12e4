"""The HTML report: one file, with its pictures, style and script inside."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from importlib.resources import files
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from bayessae.data.table import Key
from bayessae.errors import collected, warn
from bayessae.report.contents import Contents
from bayessae.report.maps import draw_map
from bayessae.report.outlines import read_outlines
from bayessae.report.page_map import map_panel
from bayessae.report.plots import plot_comparison, plot_fit
from bayessae.report.text import number
from bayessae.report.validation import plot_validation, verdict
from bayessae.report.view import View, highlights
from bayessae.results.comparison import SideBySide

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_COLUMNS = (
    "Click a heading to sort. <b>se</b> is the standard error, <b>lower</b> and <b>upper</b> bound the 95% interval, "
    "and <b>cv</b> is se over the estimate."
)
_DIRECT = "<b>direct</b> is the survey's own figure, from <b>n</b> units."
_RATE = "<b>direct</b> is the area's own count over its exposure, <b>n</b>."
_SCORES = (
    "<p>Each fit was made again on four fifths of the data, and scored against the other fifth. <b>rmse</b> is its "
    "typical error, and <b>coverage</b> should be near 0.95. <b>difference</b> is its mean squared error less the best "
    "fit's, and is within noise below twice <b>difference_se</b>.</p>"
)
_MOST_DISAGREEMENTS = 200


def render(contents: Contents, boundaries: Any, key: Key | None) -> str:
    """Return the whole page. Warnings that arise while it is drawn appear in its first section too."""
    with collected() as messages:
        sections = dict(_sections(contents, boundaries, key))
    warn(*messages)
    sections["What was fitted"] += _warnings(messages)
    style = _asset("page.css")
    script = _asset("page.js")
    if boundaries is not None:
        script += _asset("map.js")
    links = " ".join(f'<a href="#s{k}">{escape(name)}</a>' for k, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{escape(name)}</h2>{html}</section>' for k, (name, html) in enumerate(sections.items())
    )
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(contents.title)}</title><style>{style}</style></head>\n"
        f"<body><h1>{escape(contents.title)}</h1><nav>{links}</nav>\n{body}\n<script>{script}</script></body></html>\n"
    )


def _asset(name: str) -> str:
    return files("bayessae.report").joinpath(name).read_text("utf-8")


def _sections(contents: Contents, boundaries: Any, key: Key | None) -> Iterator[tuple[str, str]]:
    """Yield each section's heading and its HTML."""
    fit = contents.fit
    naming = fit.areas.naming
    yield "What was fitted", _story(contents)
    estimates = naming.named(contents.estimates.drop(columns="sampled").dropna(axis=1, how="all"), first=True)
    if boundaries is not None:
        outlines = read_outlines(boundaries, contents.estimates.index.unique(level=0), naming.key, key)
        still = _picture(draw_map(fit, View(fit, None), outlines), "Maps of estimate and standard error")
        yield "Map", f"{map_panel(fit, outlines, estimates)}<noscript>{still}</noscript>"
    yield "Estimates", _estimates(contents, estimates)
    for name in fit.estimation.combinations:
        yield name.capitalize(), _table(naming.named(fit.table(name), first=True), sortable=True)
    if contents.comparison is not None:
        yield "Methods compared", _comparison(contents, contents.comparison)
    if contents.validation is not None:
        scores = contents.validation
        picture = _picture(plot_validation(scores), "Each fit's error and coverage")
        yield "Validation", f"<p>{escape(verdict(scores))}</p>{_SCORES}{_table(scores)}{picture}"
    words = "<p>Shrinkage is the weight that an area's estimate gives to the model, rather than to its own sample.</p>"
    yield "Shrinkage", words + _plots(contents, ["shrinkage", "direct", "precision"])
    yield "Checks", _checks(contents)
    yield "Parameters", _table(fit.parameters())
    yield "How to repeat this", _facts(contents.facts)


def _story(contents: Contents) -> str:
    story = "".join(f"<p>{escape(line)}</p>" for line in contents.story)
    understood = contents.fit.estimation.details.get("Understood")
    if understood:
        story += f"<p>How the input was understood: {escape(understood)}.</p>"
    return story + _warnings(contents.warnings)


def _estimates(contents: Contents, table: pd.DataFrame) -> str:
    direct = _RATE if contents.fit.model_name == "AreaCount" else _DIRECT
    search = '<input type="search" placeholder="Find an area" aria-label="Find an area">'
    shown = highlights(contents.estimates.index)
    ranked = "".join(_picture(plot_fit(contents.fit, "intervals", at), "Ranked estimates") for at in shown)
    return f"<p>{_COLUMNS} {direct}</p>{search}{_table(table, sortable=True)}{ranked}"


def _comparison(contents: Contents, comparison: SideBySide) -> str:
    """Name the fits, give their medians and plots, and list the estimates on which they disagree."""
    html = _facts({name: fit.estimation.title for name, fit in contents.fits.items()})
    html += f"<p>Medians over the sampled areas. The gain is 1 − se / direct se.</p>{_table(comparison.overview())}"
    for at in highlights(contents.estimates.index):
        html += _picture(plot_comparison(comparison, "estimates", at), "The methods against the direct estimates")
    apart = contents.fit.areas.naming.named(comparison.disagreements(), first=True)
    html += f"<p>Estimates that differ between the methods by more than half a standard error: {len(apart):,}.</p>"
    if len(apart):
        html += _table(apart.head(_MOST_DISAGREEMENTS), sortable=True)
    return html


def _checks(contents: Contents) -> str:
    """Give every fit's table of checks, and the plots behind those of the fit that is reported."""
    words = "<p>A check fails where a right model would give so extreme a result less than once in 250 times.</p>"
    tables = "".join(f"<h3>{escape(name)}</h3>{_table(table)}" for name, table in contents.checks.items())
    kinds = ["residuals"]
    if contents.fit.diagnostics.discrepancies:
        kinds.append("predictive")
    return words + tables + _plots(contents, [*kinds, *contents.fit.estimation.tables])


def _plots(contents: Contents, kinds: list[str]) -> str:
    return "".join(_picture(plot_fit(contents.fit, kind, None), kind) for kind in kinds)


def _warnings(messages: list[str]) -> str:
    return "".join(f'<p class="warning"><b>Warning.</b> {escape(message)}</p>' for message in messages)


def _facts(facts: Mapping[str, str]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(name)}</dt><dd>{escape(fact)}</dd>" for name, fact in facts.items()) + "</dl>"


def _picture(figure: Figure, description: str) -> str:
    """Embed a figure as a PNG, and close it."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # The page says so once.
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    plt.close(figure)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def _cells(column: pd.Series) -> list[str]:
    """Return a column's cells. Their classes are "t" for text, "w" for text that wraps, "name", and a release flag."""
    if column.dtype.kind == "b":
        return ['<td class="t">yes' if value else '<td class="t suppress">NO' for value in column]
    if column.dtype.kind in "iuf":
        whole = column.name == "n" and not (column % 1 > 0).any()
        return [f"<td>{value:,.0f}" if whole and pd.notna(value) else f"<td>{number(value)}" for value in column]
    texts = [escape(str(value)) for value in column]
    if column.name == "release":
        return [f'<td class="t {text}">{text}' for text in texts]
    kind = "name" if column.name == "name" else "w"
    return [f'<td class="t {kind}">{text}' for text in texts]


def _heading(name: Any, is_text: bool, sortable: bool) -> str:
    label = escape(str(name or ""))
    start = '<th scope="col" class=t>' if is_text else '<th scope="col">'
    return start + (f"<button>{label}</button>" if sortable else label)


def _table(table: pd.DataFrame, sortable: bool = False) -> str:
    """Write a table, with its index as the rows' headings. End tags are left out where HTML allows, for size."""
    heads = [_heading(name, is_text=True, sortable=sortable) for name in table.index.names]
    heads += [_heading(name, kind.kind not in "iuf", sortable) for name, kind in table.dtypes.items()]
    index = table.index.to_frame(index=False)
    columns = [[f'<th class="t">{escape(str(key))}' for key in keys] for _, keys in index.items()]
    columns += [_cells(column) for _, column in table.items()]
    rows = "\n".join("<tr>" + "".join(row) for row in zip(*columns, strict=True))
    frame = "scroll sortable" if sortable else "plain"
    return f'<div class="{frame}"><table><thead><tr>{"".join(heads)}<tbody>\n{rows}</table></div>'
