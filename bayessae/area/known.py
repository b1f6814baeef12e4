"""Direct estimates whose sampling variances are taken as known, perhaps on a transformed scale."""

from dataclasses import replace

import numpy as np

from bayessae.area.scaled import Scaled, scale
from bayessae.area.survey import Survey
from bayessae.errors import choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.links import LINKS
from bayessae.results.parts import Areas


def read_known(survey: Survey, variance: str | None, se: str | None, transform: str | None) -> tuple[Scaled, Areas]:
    if transform != "arcsine" or np.isnan(survey.n).any():
        sampling_variance = survey.known_variance(variance, se)
    elif variance is None and se is None:
        sampling_variance = survey.direct * (1 - survey.direct) / np.where(survey.sampled, survey.n, np.nan)
    else:
        sampling_variance = survey.sampling_variance(variance, se)
    data = (
        scale(survey, survey.direct, sampling_variance)
        if transform is None
        else _transformed(survey, transform, sampling_variance)
    )
    return data, replace(survey.areas(sampling_variance), support=data.link.support)


def _transformed(survey: Survey, transform: str, variance: Array) -> Scaled:
    """Transform by the delta method. With sample sizes, the arcsine's variance is 1 / (4 n) instead."""
    link, y, sampled = LINKS[choose("transform", transform, LINKS)], survey.direct, survey.sampled
    by_size = transform == "arcsine" and not np.isnan(survey.n).any()
    outside = ((y < 0) | (y > 1)) if by_size else (y <= 0) | ((y >= 1) & (transform != "log"))
    remedy = "Use no transform." if transform == "log" else "Divide percentages by 100. For 0 or 1, use AreaProportion."
    survey.table.refuse(outside, survey.outcome, f"is outside the range of the {transform} transform", remedy)
    if not by_size:
        return replace(scale(survey, link.forward(y), variance * link.slope(y) ** 2), link=link)
    n = np.where(sampled, survey.n, np.nan)
    known = (y > 0) & (y < 1) & (variance > 0)
    deff = np.median((variance * n)[known] / (y * (1 - y))[known]) if known.any() else 1.0
    doubt = (
        f"The arcsine transform takes its variances from n, but the given sampling errors imply variances {deff:.1f} "
        "times as large, so the intervals may be too narrow. Try effective sample sizes for n, or leave n out."
    )
    return replace(scale(survey, link.forward(y), 0.25 / n), link=link, doubts=(doubt,) if deff > 1.25 else ())
