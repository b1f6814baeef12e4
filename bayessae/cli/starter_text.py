"""The analysis file that ``bayessae init`` writes, and what it prints, from its guesses."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayessae.cli.surveys import DesignSettings
from bayessae.data.table import Table
from bayessae.errors import listing

_MOST_COLUMNS_SHOWN = 40
_EXAMPLES = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
_COMMENTS = dict.fromkeys(("se", "variance", "moe"), "  # the sampling error: se, variance or moe")
_COMMENTS["moe_level"] = "  # 0.9 for the US Census Bureau, and 0.95 for most others"
_REST = """
[fit]
methods = ["hb", "reml"]  # the first is reported, and the others are set beside it

# [benchmark]  # make the estimates add up to a published figure
# mean = 0.0
# weights = "population"

# [validate]  # score the methods on data that they did not see

[report]
cv_limits = [0.2, 0.3]  # "caution" above the first, "suppress" above the second
{boundaries}  # for maps

[output]
formats = ["html", "xlsx", "csv"]  # add "netcdf" to keep the fits
"""


@dataclass(frozen=True)
class InputFile:
    """A table with the columns of its area ``key``, the ``options`` that read it, and the larger areas to ``omit``."""

    path: Path
    table: Table
    options: dict[str, Any]
    key: list[str]
    omit: list[str]


@dataclass(frozen=True)
class Starter:
    """The first of the ``files`` is the survey's. It has ``records`` of units, or else one estimate for each area."""

    files: list[InputFile]
    records: bool
    design: DesignSettings
    model: str
    formula: str
    settings: dict[str, object]  # that say how precise the data are
    has_error: bool  # whether a column was found for the outcome's sampling error
    other_outcomes: list[str]
    omitted: list[str]
    boundaries: Path | None


def file_text(starter: Starter, target: Path) -> str:
    """Return the commented analysis file. Its paths are relative to the folder of ``target``."""
    key = starter.files[0].key
    lines = [
        f"# Run this with: bayessae run {_quoted(target.name)[1:-1]}",
        "# The columns below are guesses: check each of them.",
    ]
    for file in starter.files:
        columns = file.table.frame.columns[:_MOST_COLUMNS_SHOWN]
        lines.append(f"# {_quoted(file.table.name)} has: {', '.join(map(_quoted, columns))}")
    lines += [
        "",
        "seed = 1",
        "",
        "[model]",
        f'type = "{starter.model}"',
        f"formula = {_quoted(starter.formula)}  # write C(name) for a category stored as numbers",
        f"area = {_quoted(_name_or_list(key))}",
    ]
    entries = [_entry(file, key, target) for file in starter.files]
    by_area = entries[1:] if starter.records else entries
    if by_area:
        lines.append(f"data = [{', '.join(by_area)}]  # joined by area")
    if starter.records:
        lines += ["", "[direct]  # one estimate per area, from the survey's records", f"data = {entries[0]}"]
    lines += [f"{name} = {_quoted(value)}{_COMMENTS.get(name, '')}" for name, value in starter.settings.items()]
    if starter.records:
        lines.append("small_sample = true")
        if "replicate_weights" not in starter.settings:
            lines += [f'# {name} = "{example}"' for name, example in _EXAMPLES.items() if name not in starter.settings]
    boundaries = '# boundaries = "areas.geojson"'
    if starter.boundaries is not None:
        boundaries = f"boundaries = {_relative(starter.boundaries, target)}"
    return "\n".join(lines) + "\n" + _REST.format(boundaries=boundaries)


def account(starter: Starter, target: Path) -> str:
    """Say what was guessed, and what the user must still supply."""
    guessed = {
        "survey": starter.design.title if starter.records else None,
        **starter.settings,
        "omitted, as larger areas": listing(starter.omitted),
        "boundaries": starter.boundaries,
        "other outcomes, for --outcome": listing(starter.other_outcomes, 6),
    }
    lines = [f"Wrote {target}, guessing: {starter.formula}, by {' and '.join(starter.files[0].key)}."]
    for name, value in guessed.items():
        if value:
            shown = f"{value[0]} to {value[-1]}" if isinstance(value, list) else value
            lines.append(f"  {name}: {shown}")
    cluster = starter.design.cluster
    if starter.records and "weights" not in starter.settings:
        lines.append("No column looks like a weight, so the records count equally: set weights in the file.")
    if starter.records and cluster is not None:
        lines.append(f"Column {cluster!r} looks like clusters. If you change to a unit-level model, give it cluster=.")
    if not starter.records and not starter.has_error:
        lines.append("No column looks like a standard error or a margin of error: set se or moe in the file.")
    lines.append(f"Check it, then run: bayessae run {target}")
    return "\n".join(lines)


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _name_or_list(names: list[str]) -> str | list[str]:
    return names if len(names) > 1 else names[0]


def _relative(path: Path, target: Path) -> str:
    return _quoted(Path(os.path.relpath(path, target.parent)).as_posix())


def _entry(file: InputFile, key: list[str], target: Path) -> str:
    """Write a file as its path alone, or as a table with its options. ``key`` is the model's."""
    options = dict(file.options)
    if file.key != key:
        options["key"] = _name_or_list(file.key)
    if file.omit:
        options["omit"] = file.omit
    path = _relative(file.path, target)
    if not options:
        return path
    pairs = ", ".join(f"{name} = {_quoted(value)}" for name, value in options.items())
    return f"{{ path = {path}, {pairs} }}"
