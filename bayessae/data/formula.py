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

FAR_RANGES = 5  # A value that lies this many times the sampled range outside that range is suspect. A judgement.

# These five are judgements too.
_LARGEST_KEPT_INTEGER = 30_000  # Its fourth power still fits in 64 bits.
_NUMERIC_SHARE = 0.5  # of a text column's distinct values: if more read as numbers, it may be an amount
_MOST_NUMBERED_LEVELS = 10  # More distinct whole numbers in text are taken for an amount, and fewer for a category.
_SAME_VALUE = 1e-9  # the relative difference that is put down to rounding
_LEAST_EIGENVALUE = 1e-9  # of X'X in a jackknife replicate. In the whole sample each equals the number of rows.

_DECORATION = r"[%$€£±,()*\s]|\+/-"  # round a printed number, as in "$1,200" and "(4.5%)"
_WIDEST_TYPES = {"i": np.int64, "u": np.int64, "f": np.float64}  # by NumPy's kind


@dataclass(frozen=True)
class Design:
    """A design matrix X, with all that is needed to code another table in the same way."""

    matrix: Array  # X, (rows, coefficients)
    names: tuple[str, ...]  # of its columns
    columns: dict[Any, list[int]]  # by term: the positions of its columns
    spec: Any = None  # formulaic's record of the coding; None if the terms are plain numeric columns
    states: dict[str, States] = field(default_factory=dict)  # by computed factor: what it learnt, such as its knots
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
    """List the computed factors, such as log(x), in order and without repeats."""
    factors = (factor for term in terms for factor in term.factors if isinstance(factor, Computed))
    return list(dict.fromkeys(factor.expression for factor in factors))


def _bare_columns(terms: Any) -> list[str]:
    """List the columns that are factors as they stand: x and g in x:g + log(z)."""
    return list(dict.fromkeys(factor.expr for term in terms for factor in term.factors if is_column(factor)))


def design(terms: Any, table: Table, like: Design | None = None) -> Design:
    """Build the design matrix for every row of ``table``, coded ``like`` another if given. No row is ever dropped."""
    if like is not None:
        refuse_large({str(term): len(columns) for term, columns in like.columns.items()}, table)
    covariates = _covariates(terms, table, like)
    built = None
    if like is None or like.spec is None:
        built = _plain_design(terms, covariates, table)
    if built is None:
        built = _coded_design(terms, covariates, table, like)
    if like is not None and built.names != like.names:
        raise InputError(f"The formula gives other terms on {table.name} than on the sample. Store its columns alike.")
    _refuse_unusable(built, table)
    return built


def _refuse_unusable(built: Design, table: Table) -> None:
    """Refuse a design that has no columns, two of one name, or a value that is not finite."""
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


def _covariates(terms: Any, table: Table, like: Design | None) -> dict[str, Any]:
    """Read and check the columns that the terms use. Each is an array (rows,), or a pandas category."""
    expressions = _expressions(terms)
    _refuse_ambiguous_dots(expressions, table)
    bare = set(_bare_columns(terms))
    as_integers = {name for expression in expressions if expression.needs_integers for name in expression.columns}
    covariates = {
        name: _covariate(table, name, is_bare=name in bare, keep_integers=name in as_integers)
        for name in columns_of(terms)
    }
    if like is None:
        for name, values in covariates.items():
            if name not in as_integers and values.dtype.kind == "f":
                table.warn_unless_amounts(name, values)
    else:
        for name in bare.intersection(categories(like)):  # Bare codes would be taken for amounts.
            if covariates[name].dtype.kind != "O":
                covariates[name] = covariates[name].astype(object)
    return covariates


def _refuse_ambiguous_dots(expressions: list[Expression], table: Table) -> None:
    """Refuse a word such as x.values, which was read as an attribute of x, if it also names a column."""
    for expression in expressions:
        for word in expression.attributes:
            if table.has(word):
                raise InputError(
                    f"In the formula, {word} may be the column of {table.name} or an attribute of another column. "
                    f"Write `{word}`, in backticks, for the column."
                )


def _covariate(table: Table, name: str, is_bare: bool, keep_integers: bool) -> Any:
    """Read one column, in which nothing may be missing, as a category, as numbers or as text.

    Integers become floats, since their powers would overflow silently. With ``keep_integers``, small ones stay as they
    are, to serve as levels and in logic.
    """
    column = table.column(name)
    remedy = "Fill it in, remove those rows, or drop the covariate."
    table.refuse(column.isna().to_numpy(), name, "is missing", remedy)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if not pd.api.types.is_numeric_dtype(column):
        if is_bare:
            _refuse_numbers_as_text(table, name, column)
        return column.astype(object).to_numpy()

    values = np.asarray(column)
    kind = values.dtype.kind
    if kind in "if":
        uncoded, codes = without_census_codes(values)
        if codes:
            table.refuse(np.isnan(uncoded), name, f"has {listing(codes)}, a code for a missing figure,", remedy)
    if kind in "iu" and (not keep_integers or np.abs(values).max() > _LARGEST_KEPT_INTEGER):
        return values.astype(float)
    return values.astype(_WIDEST_TYPES.get(kind, values.dtype), copy=False)


def _refuse_numbers_as_text(table: Table, name: str, column: pd.Series) -> None:
    """Refuse text that seems to be an amount, which as a category would get a coefficient for each value.

    It seems so if most of its distinct values read as numbers, and they are many or have fractions. So "1.5", "2.25"
    and "n/a" are refused, while "1", "2" and "3" pass.
    """
    undecorated = pd.Series(column.unique(), dtype=str).str.replace(_DECORATION, "", regex=True)
    levels = pd.to_numeric(undecorated, errors="coerce")
    mostly_numbers = levels.notna().mean() > _NUMERIC_SHARE
    if mostly_numbers and (len(levels) > _MOST_NUMBERED_LEVELS or (levels.dropna() % 1 != 0).any()):
        is_text = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        where = f", with {column[is_text].iloc[0]!r} in {table.rows(is_text)}" if is_text.any() else ""
        raise InputError(
            f"Column {name!r} of {table.name} holds numbers stored as text{where}. Convert it to numbers, or write "
            f"C({quoted(name)}) if it is a category."
        )


def _plain_design(terms: Any, covariates: dict[str, Any], table: Table) -> Design | None:
    """Return the design if every term is the intercept or a numeric column. Formulaic takes longer than a small fit."""
    names = []
    columns = []
    for term in terms:
        if len(term.factors) > 1:
            return None
        factor = term.factors[0]
        if factor.expr == "1":
            names.append("Intercept")
            columns.append(1.0)
        elif is_column(factor) and covariates[factor.expr].dtype.kind in "if":
            names.append(factor.expr)
            columns.append(covariates[factor.expr])
        else:
            return None
    refuse_large(dict.fromkeys(names, 1), table)
    matrix = np.empty((len(table), len(names)), order="F")
    for k, values in enumerate(columns):
        matrix[:, k] = values
    return Design(matrix=matrix, names=tuple(names), columns={term: [k] for k, term in enumerate(terms)})


def _coded_design(terms: Any, covariates: dict[str, Any], table: Table, like: Design | None) -> Design:
    """Compute the factors, and have formulaic code the categories and multiply out the terms."""
    frame = pd.DataFrame(covariates, index=pd.RangeIndex(len(table)), copy=False)
    states = {} if like is None else like.states
    widths = {name: width_of(frame[name]) for name in _bare_columns(terms)}
    computed = {}
    least_columns = {}  # of each computed factor, which may lose one to the intercept
    for expression in _expressions(terms):
        text = expression.text
        computed[text] = evaluate(expression, frame, states.setdefault(text, {}), table)
        widths[text] = width_of(computed[text])
        least_columns[text] = max(widths[text].columns - 1, 1)
        # Many splines could fill the memory before all are counted.
        refuse_large(least_columns, table, estimated=like is None)
    if like is None:
        refuse_large(count_columns(terms, widths), table, estimated=True)
    labels = _labels(frame, table, like)

    coding = terms if like is None or like.spec is None else like.spec
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = coding.get_model_matrix(frame, output="numpy", na_action="ignore", context=computed)
        matrix = np.asarray(built, dtype=float)
        spec = built.model_spec
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError, NotImplementedError) as error:
        raise not_evaluated("The formula", table, error) from error
    return Design(
        matrix=matrix,
        names=tuple(spec.column_names),
        columns=spec.term_indices,
        spec=spec,
        states=states,
        labels=labels,
    )


def _labels(frame: pd.DataFrame, table: Table, like: Design | None) -> dict[str, list[Any]]:
    """Return the distinct values of each column of text, with a warning if one is written in two ways.

    A table that is coded ``like`` the sample is checked together with it, and only if it has new values.
    """
    labels = {str(name): column.unique().tolist() for name, column in frame.items() if column.dtype.kind == "O"}
    for name, distinct in labels.items():
        if like is None:
            warn_of_spellings(distinct, name, table.name)
            continue
        sampled = like.labels.get(name, distinct)
        if not set(distinct) <= set(sampled):
            warn_of_spellings(list(dict.fromkeys([*sampled, *distinct])), name, f"the sample and {table.name}")
    return labels


def refuse_collective(terms: Any, like: Design, table: Table) -> None:
    """Refuse a term whose value in one row depends on the others, since it would mean something else in a census.

    An example is I(x - x.mean()). The test computes the term again on single rows: those where its first and last
    columns are least and greatest. Plain expressions need none, since center(x) and its like keep the sample's state.
    """
    for term, columns in like.columns.items():
        if all(expression.plain for expression in _expressions([term])):
            continue
        values = like.matrix[:, columns]  # (rows, the term's columns)
        extreme_rows = {int(pick(values[:, k])) for pick in (np.argmin, np.argmax) for k in (0, -1)}
        for row in extreme_rows:
            try:
                alone = design(terms, Table(table.frame.iloc[[row]], table.name), like).matrix[0, columns]
            except InputError:  # as when it divides by the standard deviation of one row
                alone = np.full(len(columns), np.nan)
            if not np.allclose(alone, values[row], rtol=_SAME_VALUE, atol=_SAME_VALUE * np.ptp(values)):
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
    if levels:
        problem = f"has level {listing(map(repr, levels))}, which no {those} has,"
        table.refuse(unseen, name, problem, _remedy_for_unseen(levels, known))


def _remedy_for_unseen(levels: list[Any], known: Any) -> str:
    """Say what to do about unseen ``levels``, which may be ``known`` ones in another spelling."""
    if {normalised(level) for level in levels} <= {normalised(level) for level in known}:
        return "It differs only in padding, in being text, or in how Unicode stores an accent. Make them alike."
    for variants in spelling_variants([*known, *levels]):
        if set(variants) & set(levels):
            return f"It seems to be one label in several spellings: {listing(map(repr, variants))}. Make them alike."
    return (
        "If the tables code it differently, recode one. Otherwise merge it with another level, or drop the covariate."
    )


def categories(design: Design) -> list[str]:
    """List the columns that enter the design as categories, bare or through C()."""
    if design.spec is None:
        return []
    factors = design.spec.factor_contrasts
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
    """Refuse a jackknife replicate whose rows ``x``, in an orthonormal basis, no longer determine the coefficients.

    ``x`` is (rows, coefficients). It needs more rows than columns, and X'X must not be singular.
    """
    if len(x) <= x.shape[1] or np.linalg.eigvalsh(x.T @ x)[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"The jackknife cannot leave out {naming('area', left_out)}: the other areas do not determine every "
            "coefficient. Merge categories that only one area has, or use fit('hb')."
        )
