"""Formulas: from text and a table to a validated design matrix."""

import ast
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

from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.basis import Basis, CollinearError, orthonormal_basis

_parsed = lru_cache(maxsize=64)(formulaic.Formula)
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}  # beyond formulaic's own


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
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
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


def _syntax(expression: str) -> ast.expr:
    return ast.parse(re.sub(r"`[^`]*`", "None", expression).strip(), mode="eval").body


def _is_call(expression: str) -> bool:
    return isinstance(_syntax(expression), ast.Call)


def factor_columns(factor: Any) -> list[str]:
    """List the columns that one factor of a term reads."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    nodes = list(ast.walk(_syntax(factor.expr)))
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
    bare = {factor.expr for term in terms for factor in term.factors}
    columns = {name: _covariate(table, name, name in bare) for name in columns_of(terms)}
    spec = None if like is None else like.spec
    built = (spec is None and _stacked(terms, columns, len(table))) or _evaluated(spec or terms, columns, table)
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


def _evaluated(source: Any, columns: dict[str, Any], table: Table) -> Design:
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            built = source.get_model_matrix(frame, output="numpy", na_action="ignore", context=_FUNCTIONS)
        spec = built.model_spec
        return Design(np.asarray(built, dtype=float), tuple(spec.column_names), spec.term_indices, spec)
    except (FormulaicError, formulaic.errors.DataMismatchWarning, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated on {table.name}: {str(error).splitlines()[0]}") from error


def _covariate(table: Table, name: str, bare: bool) -> Any:
    column = table.column(name)
    table.refuse(column.isna().to_numpy(), name, "is missing", "Fill it in, remove those rows, or drop the covariate.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(column):
        values = np.asarray(column)
        # Floats where a term does arithmetic, since squaring large integers overflows silently.
        return values.astype(float) if values.dtype.kind in "iu" and np.abs(values).max() > 30_000 else _widened(values)
    levels = pd.to_numeric(pd.Series(column.unique(), dtype=object), errors="coerce")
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
    problem = f"has level {listing(map(repr, column[unseen].drop_duplicates().tolist()))}, which no {those} has,"
    table.refuse(unseen, name, problem, "Merge it with another level, or drop the covariate.")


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
            "coefficient. Merge categories that only one area has, or choose another mse=."
        )
