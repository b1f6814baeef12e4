"""Formulas: from text and a table to a validated design matrix."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayessae.data.codes import without_census_codes
from bayessae.data.column_names import normalised
from bayessae.data.design_size import count_columns, refuse_large, width_of
from bayessae.data.evaluation import States, evaluate, not_evaluated
from bayessae.data.expressions import Expression
from bayessae.data.spellings import spelling_variants, warn_of_spellings
from bayessae.data.syntax import Computed, is_column, parse
from bayessae.data.syntax import written as written
from bayessae.data.table import Table
from bayessae.data.tokens import quoted
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.basis import Basis, CollinearError, orthonormal_basis

FAR = 5  # A value that lies this many times the sampled range outside that range is suspect.


@dataclass(frozen=True)
class Design:
    """A design ``matrix`` (rows × terms), its columns' ``names``, each term's ``columns``, and formulaic's ``spec``."""

    matrix: Array
    names: tuple[str, ...]
    columns: dict[Any, list[int]]
    spec: Any = None  # None if the terms are plain numeric columns
    states: dict[str, States] = field(default_factory=dict)  # by computed factor
    labels: dict[str, list[Any]] = field(default_factory=dict)  # the distinct values of each column of text


def split(formula: str) -> tuple[str, Any]:
    """Return the outcome's column name and the parsed right side of "outcome ~ terms"."""
    left, right = parse(formula)
    if left is None:
        raise InputError(f"The formula {formula!r} must read 'outcome ~ terms', as in 'income ~ age + C(region)'.")
    factors = [factor for term in left for factor in term.factors]
    if len(factors) != 1 or not is_column(factors[0]):
        raise InputError(
            f"The left side of {formula!r} must be one column name. An expression there would change the scale of "
            "the outcome but not that of its errors."
        )
    return factors[0].expr, right


def right_side(formula: str, name: str) -> Any:
    """Parse the argument ``name``, which has terms alone, with or without a leading "~"."""
    left, right = parse(formula)
    if left is not None:
        raise InputError(f"{name} takes terms alone, such as '~ log(n)', not {formula!r}.")
    return right


def factor_columns(factor: Any) -> list[str]:
    """List the columns that one factor of a term reads."""
    if isinstance(factor, Computed):
        return list(factor.expression.columns)
    return [factor.expr] if is_column(factor) else []


def columns_of(terms: Any) -> list[str]:
    """List the columns that the terms read, in order and without repeats."""
    return list(dict.fromkeys(name for term in terms for factor in term.factors for name in factor_columns(factor)))


def _expressions(terms: Any) -> list[Expression]:
    factors = (factor for term in terms for factor in term.factors if isinstance(factor, Computed))
    return list(dict.fromkeys(factor.expression for factor in factors))


def _bare_columns(terms: Any) -> list[str]:
    return list(dict.fromkeys(factor.expr for term in terms for factor in term.factors if is_column(factor)))


def design(terms: Any, table: Table, like: Design | None = None) -> Design:
    """Build the design matrix for every row of ``table``, coded ``like`` another if given. No row is ever dropped."""
    if like is not None:
        refuse_large({str(term): len(columns) for term, columns in like.columns.items()}, table)
    columns = _covariates(terms, table, like)
    built = _stacked(terms, columns, table) if like is None or like.spec is None else None
    built = built or _evaluated(terms, columns, table, like)
    if like is not None and built.names != like.names:
        raise InputError(f"The formula gives other terms on {table.name} than on the sample. Store its columns alike.")
    if not built.names:
        raise InputError("The formula has no terms. Write 'outcome ~ 1' for a model with no covariates.")
    if len(set(built.names)) < len(built.names):
        repeated = next(name for name in built.names if built.names.count(name) > 1)
        raise InputError(f"Two coefficients of the formula would be named {repeated!r}. Rename that column.")
    finite = np.isfinite(built.matrix)
    if not finite.all():
        term = int(np.argmin(finite.all(axis=0)))
        raise InputError(
            f"The term {built.names[term]!r} is not a finite number in {table.rows(~finite[:, term])} of {table.name}. "
            "Look for a logarithm of zero or a division by zero, and change the term or the values."
        )
    return built


def _covariates(terms: Any, table: Table, like: Design | None) -> dict[str, Any]:
    """Read and check the columns that the terms use."""
    expressions, bare = _expressions(terms), set(_bare_columns(terms))
    for word in (word for expression in expressions for word in expression.attributes):
        if table.has(word):
            raise InputError(
                f"In the formula, {word} may be the column of {table.name} or an attribute of another column. Write "
                f"`{word}`, in backticks, for the column."
            )
    whole = {name for expression in expressions if expression.needs_integers for name in expression.columns}
    columns = {name: _covariate(table, name, name in bare, name in whole) for name in columns_of(terms)}
    if like is None:
        for name, values in columns.items():
            if name not in whole and values.dtype.kind == "f":
                table.vet(name, values)
    else:
        for name in bare.intersection(categories(like)):  # Bare codes would be taken for amounts.
            if columns[name].dtype.kind != "O":
                columns[name] = columns[name].astype(object)
    return columns


def _stacked(terms: Any, columns: dict[str, Any], table: Table) -> Design | None:
    """Return the design if every term is the intercept or a numeric column. Formulaic takes longer than a small fit."""
    names, stack = [], []
    for term in terms:
        factor, *others = term.factors
        if others:
            return None
        if factor.expr == "1":
            names.append("Intercept")
            stack.append(1.0)
        elif is_column(factor) and columns[factor.expr].dtype.kind in "if":
            names.append(factor.expr)
            stack.append(columns[factor.expr])
        else:
            return None
    refuse_large(dict.fromkeys(names, 1), table)
    matrix = np.empty((len(table), len(names)), order="F")
    for k, values in enumerate(stack):
        matrix[:, k] = values
    return Design(matrix, tuple(names), {term: [k] for k, term in enumerate(terms)})


def _evaluated(terms: Any, columns: dict[str, Any], table: Table, like: Design | None) -> Design:
    """Compute the factors, and have formulaic code the categories and multiply out the terms."""
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)
    states = {} if like is None else like.states
    widths = {name: width_of(frame[name]) for name in _bare_columns(terms)}
    computed, held = {}, {}
    for expression in _expressions(terms):
        values = evaluate(expression, frame, states.setdefault(expression.text, {}), table)
        computed[expression.text] = values
        widths[expression.text] = width_of(values)
        held[expression.text] = max(widths[expression.text].columns - 1, 1)
        refuse_large(held, table, estimated=like is None)  # Many splines could fill the memory before all are counted.
    if like is None:
        refuse_large(count_columns(terms, widths), table, estimated=True)
    labels = _labels(frame, table, like)

    coding = terms if like is None or like.spec is None else like.spec
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = coding.get_model_matrix(frame, output="numpy", na_action="ignore", context=computed)
        matrix, spec = np.asarray(built, dtype=float), built.model_spec
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError, NotImplementedError) as error:
        raise not_evaluated("The formula", table, error) from error
    return Design(matrix, tuple(spec.column_names), spec.term_indices, spec, states, labels)


def _labels(frame: pd.DataFrame, table: Table, like: Design | None) -> dict[str, list[Any]]:
    """Return the distinct values of each column of text, with a warning if one is written in two ways."""
    labels = {str(name): column.unique().tolist() for name, column in frame.items() if column.dtype.kind == "O"}
    for name, own in labels.items():
        if like is None:
            warn_of_spellings(own, name, table.name)
        elif not set(own) <= set(sampled := like.labels.get(name, own)):
            warn_of_spellings(list(dict.fromkeys([*sampled, *own])), name, f"the sample and {table.name}")
    return labels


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
    bare_numbers = pd.Series(column.unique(), dtype=str).str.replace(r"[%$€£±,()*\s]|\+/-", "", regex=True)
    levels = pd.to_numeric(bare_numbers, errors="coerce")
    if bare and levels.notna().mean() > 0.5 and (len(levels) > 10 or (levels.dropna() % 1 != 0).any()):
        text = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        where = f", with {column[text].iloc[0]!r} in {table.rows(text)}" if text.any() else ""
        raise InputError(
            f"Column {name!r} of {table.name} holds numbers stored as text{where}. Convert it to numbers, or write "
            f"C({quoted(name)}) if it is a category."
        )
    return column.astype(object).to_numpy()


def _widened(values: Array) -> Array:
    return values.astype(
        {"i": np.int64, "u": np.int64, "f": np.float64}.get(values.dtype.kind, values.dtype), copy=False
    )


def refuse_collective(terms: Any, like: Design, table: Table) -> None:
    """Refuse a term whose value in one row depends on the others, since it would mean something else in a census."""
    for term, columns in like.columns.items():
        if all(expression.plain for expression in _expressions([term])):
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
    elif levels and (variants := [own for own in spelling_variants([*known, *levels]) if set(own) & set(levels)]):
        remedy = f"It seems to be one label in several spellings: {listing(map(repr, variants[0]))}. Make them alike."
    table.refuse(unseen, name, f"has level {listing(map(repr, levels))}, which no {those} has,", remedy)


def categories(design: Design) -> list[str]:
    """List the columns that enter the design as categories, bare or through C()."""
    factors = () if design.spec is None else design.spec.factor_contrasts
    names = (factor.expression.category if isinstance(factor, Computed) else factor.expr for factor in factors)
    return [name for name in names if name is not None]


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
