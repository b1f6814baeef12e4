"""What can go wrong where normal effects are carried back from the log scale."""

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.prediction import Prediction
from bayessae.errors import naming
from bayessae.numerics.marginals import Marginals
from bayessae.unit.inputs.outcomes import has_enough_amounts
from bayessae.unit.inputs.records import Records

# All but the width are judgements.
_DRAWS = 40  # enough for the median of a mean over the whole sample
_LEAST_EXCESS = 0.05  # relative
_STANDARD_ERRORS = 2.0  # of the sample's mean. The model's mean moves with it, so their gap varies far less.
_WIDTH_IN_ERRORS = 3.92  # of a normal 95% interval
_MOST_INFLATION = 1.5  # of a standard error, over the one that its interval implies
_MANY = 0.1  # of the sampled areas


def log_link_warnings(records: Records, prediction: Prediction, sample: Sample, theta: Marginals | None) -> list[str]:
    """Return the warnings of a Poisson or zero-inflated fit. ``theta`` is the areas' posterior, if it has one."""
    if prediction.hierarchy.census.family not in ("poisson", "zero_inflated"):
        return []
    warnings = _overshoot(records, prediction, sample)
    if theta is not None:
        warnings += _heavy_tails(records, theta)
    return warnings


def _overshoot(records: Records, prediction: Prediction, sample: Sample) -> list[str]:
    """Warn if the model, with the clusters' effects averaged over, has a higher mean for the sample than the sample.

    An unsampled cluster's mean is exp(σ² / 2) times the median one's. If some clusters have next to nothing, the
    effects are not normal: those clusters raise σ², and that factor is too high.
    """
    hierarchy = prediction.hierarchy
    if records.clusters is None:
        return []
    weights = hierarchy.census.sample.weights
    area_amounts = np.bincount(records.codes, weights * records.amounts.sample, len(records.n))[records.n > 0]
    total_amount = area_amounts.sum()
    step = max(1, len(sample["coefficients"]) // _DRAWS)
    area_means = prediction.in_new_clusters({name: values[::step] for name, values in sample.items()})
    expected = np.median(area_means @ area_amounts) / total_amount
    observed = weights @ records.y / total_amount

    # The standard error of the observed mean, by linearisation, with the areas as strata and the clusters as PSUs.
    residuals = weights * (records.y - records.amounts.sample * hierarchy.areas.direct[records.codes]) / total_amount
    by_cluster = np.bincount(records.clusters, residuals)
    strata = len(np.unique(records.population.places[records.codes]))
    df = max(len(by_cluster) - strata, 1)
    se = np.sqrt(by_cluster @ by_cluster * len(by_cluster) / df)
    if expected - observed <= max(_STANDARD_ERRORS * se, _LEAST_EXCESS * observed):
        return []
    return [
        f"The effects of the clusters in {records.cluster!r} are not normal on the log scale, so the estimates are too "
        f"high: the model gives units like the sample's a mean of {expected:,.4g}, where they have {observed:,.4g}. "
        f"{_remedy(records, single=len(by_cluster) == len(records.y))}"
    ]


def _remedy(records: Records, single: bool) -> str:
    """Advise on cluster effects that are not normal. ``single`` says whether each cluster is one record."""
    if records.stated_amounts is not None:
        return "Add up each area's events and exposure, and try AreaCount with likelihood='negative_binomial'."
    if not single:
        return "Try family='normal', whose mean does not depend on that shape."
    return f"Leave out cluster=, and try {_free_spread(records)}."


def _free_spread(records: Records) -> str:
    """Suggest a family with a dispersion parameter."""
    family = "zero_inflated" if not records.y.all() and has_enough_amounts(records) else "normal"
    return f"family={family!r}, which estimates the outcome's spread"


def overdispersion_remedy(records: Records, family: str) -> str:
    """Advise on outcomes that vary more than the ``family`` allows."""
    advice = []
    if records.clusters is None:
        advice.append("If the units were sampled in clusters, give the model cluster=.")
    if family == "poisson" and records.stated_amounts is None:
        advice.append(f"For counts that clump within units, try {_free_spread(records)}.")
    elif records.stated_amounts is not None and records.clusters is None:
        advice.append("A column that numbers the records gives each its own effect.")
    return " ".join(advice) or "Look for a covariate that the model lacks."


def _heavy_tails(records: Records, theta: Marginals) -> list[str]:
    """Warn if many sampled areas have a posterior SD far above what their 95% interval implies.

    An unsampled area is skewed by its own effect, and one wild draw may inflate any. Many show a shared cause.
    """
    lower, upper = theta.interval(0.95)
    inflated = (theta.se > _MOST_INFLATION * (upper - lower) / _WIDTH_IN_ERRORS) & (upper > lower)
    if inflated[records.n > 0].sum() < max(2, _MANY * np.count_nonzero(records.n)):
        return []
    return [
        f"The posterior has so long a tail in {naming('area', records.population.labels[inflated])} that the standard "
        "errors are far larger than the intervals imply, and the estimates may be too high. Rely on the intervals. If "
        "the formula has (1 | g) with few levels, merge any that the sample lacks, and write C(g)."
    ]
