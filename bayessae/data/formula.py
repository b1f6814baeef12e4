"""Formulas: from text and a table to a validated design matrix."""

import ast
import math
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from bayessae.data.codes import without_census_codes
from bayessae.data.restricted import FUNCTIONS, is_plain, refuse_code
from bayessae.data.syntax import as_meant, python_syntax
from bayessae.data.table import Table, normalised
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.basis import Basis, CollinearError, orthonormal_basis

MOST_COEFFICIENTS = 5000
FAR = 5  # A value that lies this many times the sampled range outside that range is suspect.
_parsed = lru_cache(maxsize=64)(lambda formula: formulaic.Formula(as_meant(formula)))
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}  # beyond formulaic's own
_REMEDIES = {  # by a sign in the reason that formulaic gives
    "is not defined": f"Formulas know {listing(FUNCTIONS, 20)}. Write cr(x, df=4) for a natural spline.",
    "truth value of a": "Put brackets round each condition, as in I((a > 1) & (b < 2)).",
    "bound": "Give the spline room for every table, as in bs(x, df=4, lower_bound=0, upper_bound=100).",
}


@dataclass(frozen=True)
class Design:
    """A design ``matrix`` (rows × terms), its columns' ``names``, each term's ``columns``, and formulaic's ``spec``."""

    matrix: Array
    names: tuple[str, ...]
    columns: dict[Any, list[int]]
    spec: Any = None  # None if the terms are plain numeric columns


def split(formula: str) -> tuple[str, Any]:
    """Return the outcome's column name and the parsed right side of "outcome ~ terms"."""
    parsed = parse(formula)
    if not hasattr(parsed, "lhs") or not isinstance(parsed.rhs, formulaic.SimpleFormula):
        raise InputError(f"The formula {formula!r} must read 'outcome ~ terms', as in 'income ~ age + C(region)'.")
    factors = [factor for term in parsed.lhs for factor in getattr(term, "factors", [None, None])]
    if len(factors) != 1 or factors[0].eval_method.value != "lookup":
        raise InputError(
            f"The left side of {formula!r} must be one column name. An expression there would change the scale of "
            "the outcome but not that of its errors."
        )
    return factors[0].expr, parsed.rhs


def right_side(formula: str, name: str) -> Any:
    """Parse the argument ``name``, which has terms alone, with or without a leading "~"."""
    parsed = parse(formula)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"{name} takes terms alone, such as '~ log(n)', not {formula!r}.")
    return parsed


def parse(formula: str) -> Any:
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'income ~ age', not a {type(formula).__name__}.")
    try:
        return _parsed(formula)
    except (FormulaicError, SyntaxError, RecursionError, MemoryError, NotImplementedError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"The formula {formula!r} cannot be read: {reason}. Put `backticks` round names with spaces or symbols."
        ) from error


def written(term: Any) -> str:
    """Return text that parses back to ``term``."""

    def factor_text(factor: Any) -> str:
        if factor.eval_method.value == "lookup":
            return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
        plain = factor.eval_method.value != "python" or _is_call(factor.expr)
        return factor.expr if plain else f"{{{factor.expr}}}"

    return ":".join(map(factor_text, term.factors))


def _is_call(expression: str) -> bool:
    return isinstance(python_syntax(expression), ast.Call)


def factor_columns(factor: Any) -> list[str]:
    """List the columns that one factor of a term reads."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    nodes = list(ast.walk(python_syntax(factor.expr)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    called |= {id(node.value) for node in nodes if isinstance(node, ast.Attribute) and _is_library(node.value)}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    return quoted + [name for name in names if not (name in TRANSFORMS and name[0].isupper() and len(name) > 1)]


def _is_library(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in ("np", "contr")


def columns_of(terms: Any) -> list[str]:
    """List the columns that the terms read, in order and without repeats."""
    return list(dict.fromkeys(name for term in terms for factor in term.factors for name in factor_columns(factor)))


def design(terms: Any, table: Table, like: Design | None = None) -> Design:
    """Build the design matrix for every row of ``table``, coded ``like`` another if given. No row is ever dropped."""
    refuse_code(terms)  # before its names are taken for columns
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    whole = {
        name for text, factor in factors.items() if re.search(r"C\(|[&|~]", text) for name in factor_columns(factor)
    }
    columns = {name: _covariate(table, name, name in factors, name in whole) for name in columns_of(terms)}
    spec = None if like is None else like.spec
    if like is None:
        _refuse_wide(terms, columns, table)
        for name in columns:
            if name not in whole and columns[name].dtype.kind == "f":
                table.vet(name, columns[name])
    for name in () if like is None else set(categories(like)) & set(factors):  # Bare codes would be taken for amounts.
        columns[name] = columns[name].astype(object) if columns[name].dtype.kind != "O" else columns[name]
    built = (spec is None and _stacked(terms, columns, len(table))) or _evaluated(terms, spec, columns, table)
    if like is not None and built.names != like.names:
        raise InputError(f"The formula gives other terms on {table.name} than on the sample. Store its columns alike.")
    if not built.names:
        raise InputError("The formula has no terms. Write 'outcome ~ 1' for a model with no covariates.")
    finite = np.isfinite(built.matrix)
    if not finite.all():
        term = int(np.argmin(finite.all(axis=0)))
        raise InputError(
            f"The term {built.names[term]!r} is not a finite number in {table.rows(~finite[:, term])} of {table.name}. "
            "Look for a logarithm of zero or a division by zero, and change the term or the values."
        )
    return built


def _refuse_wide(terms: Any, columns: dict[str, Any], table: Table) -> None:
    """Count the least number of coefficients that the terms can have, before any memory goes on them."""
    widths = {}
    for factor in {factor for term in terms for factor in term.factors}:
        names, call = factor_columns(factor), re.match(r"(\w+)\(", factor.expr)
        coded = not call or call[1] in ("C", "I")
        text = [name for name in names if columns[name].dtype.kind == "O" or factor.expr.startswith("C(")]
        spline = call and call[1] in ("bs", "cr", "poly") and re.search(r", (?:df=|degree=)?(\d+)", factor.expr)
        levels = (
            len(pd.unique(columns[text[0]])) if coded and len(text) == len(names) == 1 and _is_simple(factor) else 2
        )
        widths[factor] = int(spline[1]) if spline else max(levels - 1, 1)
    counts = {term: math.prod(widths[factor] for factor in term.factors) for term in terms}
    total = sum(counts.values())
    if total > MOST_COEFFICIENTS or (total > 200 and total >= len(table)):
        widest = max(counts, key=counts.__getitem__)
        limit = f"the limit is {MOST_COEFFICIENTS:,}" if total < len(table) else f"{table.name} has {len(table):,} rows"
        raise InputError(
            f"{'Too few areas or units: the' if total >= len(table) else 'The'} formula has at least {total:,} "
            f"coefficients, {counts[widest]:,} of them for {str(widest)!r}, and {limit}. Use fewer covariates, or "
            "merge levels. Names and keys are not covariates."
        )


def _is_simple(factor: Any) -> bool:
    """Say whether a factor is a column as it stands, perhaps inside C() or I()."""
    node = python_syntax(factor.expr) if factor.eval_method.value == "python" else None
    node = node.args[0] if isinstance(node, ast.Call) and node.args else node
    return node is None or isinstance(node, ast.Name | ast.Constant)


def _stacked(terms: Any, columns: dict[str, Any], rows: int) -> Design | None:
    """Return the design if every term is the intercept or a numeric column. Formulaic takes longer than a small fit."""
    matrix, names = np.empty((rows, len(terms)), order="F"), []
    for k, term in enumerate(terms):
        factor, *others = term.factors
        kind, values = factor.eval_method.value, columns.get(factor.expr)
        numeric = kind == "lookup" and isinstance(values, np.ndarray) and values.dtype.kind in "if"
        if others or not (numeric or (kind, factor.expr) == ("literal", "1")):
            return None
        matrix[:, k] = values if numeric else 1
        names.append(factor.expr if numeric else "Intercept")
    return Design(matrix, tuple(names), {term: [k] for k, term in enumerate(terms)})


def _evaluated(terms: Any, like: Any, columns: dict[str, Any], table: Table) -> Design:
    """This is the one place where a formula's Python runs."""
    refuse_code(terms, [name for name, values in columns.items() if values.dtype.kind == "O"])
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            built = (like or terms).get_model_matrix(frame, output="numpy", na_action="ignore", context=_FUNCTIONS)
        spec = built.model_spec
        return Design(np.asarray(built, dtype=float), tuple(spec.column_names), spec.term_indices, spec)
    except (FormulaicError, formulaic.errors.DataMismatchWarning, ValueError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        remedy = next((text for sign, text in _REMEDIES.items() if sign in reason), "")
        raise InputError(f"The formula cannot be evaluated on {table.name}: {reason} {remedy}".strip()) from error


def _covariate(table: Table, name: str, bare: bool, whole: bool) -> Any:
    """Integers stay ``whole`` as levels and in logic. Their powers would overflow silently."""
    column = table.column(name)
    remedy = "Fill it in, remove those rows, or drop the covariate."
    table.refuse(column.isna().to_numpy(), name, "is missing", remedy)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(column):
        values = np.asarray(column)
        if values.dtype.kind in "if" and (codes := without_census_codes(values)[1]):
            table.refuse(np.isin(values, codes), name, f"has {listing(codes)}, a code for a missing figure,", remedy)
        floats = values.dtype.kind in "iu" and (not whole or np.abs(values).max() > 30_000)
        return values.astype(float) if floats else _widened(values)
    bare_numbers = pd.Series(column.unique(), dtype=str).str.replace(r"[%$€£±,\s]|\+/-", "", regex=True)
    levels = pd.to_numeric(bare_numbers, errors="coerce")
    if bare and levels.notna().mean() > 0.5 and (len(levels) > 10 or (levels.dropna() % 1 != 0).any()):
        text = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        where = f", with {column[text].iloc[0]!r} in {table.rows(text)}" if text.any() else ""
        raise InputError(
            f"Column {name!r} of {table.name} holds numbers stored as text{where}. Convert it to numbers, or write "
            f"C({name}) if it is a category."
        )
    return column.astype(object).to_numpy()


def _widened(values: Array) -> Array:
    return values.astype(
        {"i": np.int64, "u": np.int64, "f": np.float64}.get(values.dtype.kind, values.dtype), copy=False
    )


def refuse_collective(terms: Any, like: Design, table: Table) -> None:
    """Refuse a term whose value in one row depends on the others, since it would mean something else in a census."""
    for term, columns in like.columns.items():
        if all(factor.eval_method.value != "python" or is_plain(factor.expr) for factor in term.factors):
            continue
        values = like.matrix[:, columns]
        for row in {int(pick(values[:, k])) for pick in (np.argmin, np.argmax) for k in (0, -1)}:
            try:
                alone = design(terms, Table(table.frame.iloc[[row]], table.name), like).matrix[0, columns]
            except InputError:
                alone = np.nan * values[row]
            if not np.allclose(alone, values[row], rtol=1e-9, atol=1e-9 * np.ptp(values)):
                raise InputError(
                    f"The term {str(term)!r} depends on the other rows of its table, so it would differ between the "
                    "sample and the population. Write its constants as numbers, as in I(x - 4.2), or store it as a "
                    "column of both tables."
                )


def refuse_unseen_levels(design: Design, table: Table, seen: Array, those: str | None = None) -> None:
    """Refuse a category that occurs only outside the rows ``seen``, since nothing estimates its effect."""
    if seen.all():
        return
    for name in categories(design):
        refuse_levels_outside(table, name, table.column(name)[seen].unique(), those or f"sampled {table.noun}")


def refuse_levels_outside(table: Table, name: str, known: Any, those: str) -> None:
    """Refuse the rows whose level is not among those ``known``, which are the levels that ``those`` rows have."""
    column = table.column(name)
    unseen = (~column.isin(known) & column.notna()).to_numpy()
    levels = column[unseen].drop_duplicates().tolist()
    remedy = (
        "If the tables code it differently, recode one. Otherwise merge it with another level, or drop the covariate."
    )
    if levels and {normalised(level) for level in levels} <= {normalised(level) for level in known}:
        remedy = "It differs only in padding, in being text, or in how Unicode stores an accent. Make them alike."
    table.refuse(unseen, name, f"has level {listing(map(repr, levels))}, which no {those} has,", remedy)


def categories(design: Design) -> list[str]:
    """List the columns that enter the design as categories, bare or through C()."""
    return [
        name
        for factor in (() if design.spec is None else design.spec.factor_contrasts)
        for name in factor_columns(factor)
        if factor.expr == name or re.match(rf"C\(`?{re.escape(name)}`?[,)]", factor.expr)
    ]


def full_rank_basis(matrix: Array, names: tuple[str, ...]) -> Basis:
    """Return an orthonormal basis of the columns, or an error that names the collinear ones."""
    try:
        return orthonormal_basis(matrix)
    except CollinearError as error:
        term = names[error.column]
        if not error.others:
            raise InputError(f"The term {term!r} is zero throughout the sample. Drop it from the formula.") from None
        others = listing(repr(names[column]) for column in error.others)
        raise InputError(
            f"The covariates are collinear in the sample: {term!r} follows from {others}. Drop one from the formula."
        ) from None


def refuse_singular(x: Array, left_out: pd.Index) -> None:
    """Refuse a jackknife replicate whose rows ``x``, in an orthonormal basis, no longer determine the coefficients."""
    if len(x) <= x.shape[1] or np.linalg.eigvalsh(x.T @ x)[0] < 1e-9:
        raise InputError(
            f"The jackknife cannot leave out {naming('area', left_out)}: the other areas do not determine every "
            "coefficient. Merge categories that only one area has, or use fit('hb')."
        )
