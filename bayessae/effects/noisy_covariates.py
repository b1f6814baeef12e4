"""Covariates that are read with error. Given the slopes, their errors are one more local effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayessae.bayes import latent as graph
from bayessae.bayes.nuts import Sample
from bayessae.data.formula import Design
from bayessae.data.readings import Readings, standardise
from bayessae.effects.base import Layout, Values
from bayessae.effects.outcomes import Outcomes
from bayessae.errors import InputError, listing, note
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import ascend
from bayessae.numerics.true_covariates import Latent, dot

_LEAST_SD = 0.01  # of a true covariate, beside that of its readings
_MOST_REVISION = 0.1  # of its standard error: a reading that moves by less is the same reading


@dataclass(frozen=True)
class NoisyCovariates:
    """If ``structural``, the true covariates are normal around a regression on the error-free ones.

    ``errors`` holds the standardised variances, shaped (covariates, readings). ``source`` is each row's reading.
    """

    structural: bool
    count: int
    by_area: bool  # whether an area's periods repeat one reading, and so share its error
    readings: Readings = field(compare=False)
    errors: Array = field(compare=False)
    source: Array = field(compare=False)

    @classmethod
    def read(cls, columns: Mapping[str, str], layout: Layout, designs: Sequence[Design], structural: bool) -> Self:
        table, values = layout.table, {name: layout.table.numbers(name) for name in columns}
        names = list(dict.fromkeys(name for design in designs for name in design.names if name in values))
        if len(names) < len(values):
            raise InputError(f"The covariates in covariate_variance must be stored as numbers: {', '.join(values)}.")
        readings, errors = np.array([[values[name], table.numbers(columns[name])] for name in names]).swapaxes(0, 1)
        for name, error in zip(names, errors, strict=True):
            remedy = "Give the variance of the covariate's error, or 0 where it has none."
            table.refuse(~(error >= 0), columns[name], "is negative or missing", remedy)
        free = np.hstack([design.matrix[:, [name not in values for name in design.names]] for design in designs])
        first, source = np.unique(layout.area, return_index=True)[1], np.arange(len(table))
        revisions = np.abs(readings - readings[:, first[layout.area]])
        constant = (revisions <= _MOST_REVISION * np.sqrt(errors)).all(axis=1) & (len(first) < len(table))
        if constant.any() and not constant.all():
            raise InputError(
                f"Of the covariates with error, only {listing(repr(n) for n in np.array(names)[constant].tolist())} "
                "stays the same over an area's periods. Give a reading of each for every period, or one for all."
            )
        if constant.all():
            note(f"each area has one reading of {listing(map(repr, names))}, whose error is the same in every period")
            readings, errors, source = readings[:, first], errors[:, first], layout.area
            free = np.add.reduceat(free, first) / np.bincount(layout.area)[:, None]
        standard = standardise(names, readings, free)
        return cls(structural, len(names), bool(constant.all()), standard, errors / standard.unit[:, None] ** 2, source)

    def traceable(self, layout: Layout) -> bool:
        """Say whether each reading enters one cell alone."""
        return layout.outcomes == 1 and not self.by_area

    def to_slopes(self, terms: Sequence[Sequence[str]], to_terms: Array, units: Array) -> Array:
        """Return the map from scaled coefficients to slopes on the readings, shaped (outcomes, covariates, terms)."""
        names, places = self.readings.names, [(k, term) for k, own in enumerate(terms) for term in own]
        picks = np.array([[[place == (k, name) for place in places] for name in names] for k in range(len(terms))])
        return picks @ to_terms * self.readings.unit[:, None] / units[:, None, None]

    def functional(self, readings: Any, errors: Any) -> Latent:
        """With no model for the true covariates, each is normal around its reading."""
        every = range(self.count)
        return Latent([readings[k] for k in every], [[errors[k] * float(j == k) for j in every] for k in every])

    def arrays(self, layout: Layout) -> dict[str, Array]:
        source = np.repeat(self.source, layout.outcomes)
        return graph.arrays(self.readings) | {
            "errors": self.errors,
            "cell_reading": source,
            "cell_outcome": np.tile(np.eye(layout.outcomes), len(self.source)),
            "slot_reading": np.indices(layout.shape)[0] if self.by_area else layout.grid(source),
        }

    def variable(self, data: Values) -> Latent:
        """Add the readings to the current PyMC model, and return the true covariates given them."""
        if self.structural:
            return graph.true_covariates(data, [data["errors"][k] for k in range(self.count)])
        return self.functional(data["readings"], data["errors"])

    def drawn(self, sample: Sample, rows: slice = slice(None)) -> Latent:
        """Return the same for each draw of the parameters."""
        if self.structural:
            return graph.drawn(sample, self.readings, list(self.errors[:, rows]), rows)
        return self.functional(self.readings.values[:, rows], self.errors[:, rows])

    def alone(self, slopes: Sequence[Any], true: Latent, readings: Any) -> tuple[Any, Any]:
        """Return what swapping the readings for the true covariates adds to one outcome's mean, and to its variance."""
        mean, variance = true.linear(slopes)
        return mean - dot(slopes, [readings[k] for k in range(self.count)]), variance

    def together(self, slopes: Sequence[Sequence[Any]], true: Latent, data: Values) -> tuple[Any, Any]:
        """Return the same for every cell, with the covariance of each area's slots."""
        shift, covariance, marks = 0, 0, data["is_outcome"]
        for k, own in enumerate(slopes):
            moved = self.alone(own, true, data["readings"])[0]
            shift = shift + data["cell_outcome"][k] * moved[..., data["cell_reading"]]
            for j, other in enumerate(slopes):
                between = dot(own, [dot(other, row) for row in true.covariance])[..., data["slot_reading"]]
                covariance = covariance + between[..., None] * (marks[k][:, None] * marks[j])
        return shift, covariance if self.by_area else covariance * data["same_period"]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A start and a floor for the covariates' coefficients, and then the rows of their covariance's factor."""
        diagonal, free = np.equal(*np.tril_indices(self.count)), np.zeros(self.count * self.readings.basis.shape[1])
        return np.append(free, 0.9 * diagonal), np.append(free - np.inf, np.where(diagonal, _LEAST_SD, -np.inf))

    def at(self, points: Array) -> tuple[Latent, Array]:
        """Return the true covariates at each point, laid out as in `bounds`, and minus twice the readings' density."""
        readings, width = self.readings, self.readings.basis.shape[1]
        means = [points[:, k * width : (k + 1) * width] @ readings.basis.T for k in range(self.count)]
        entries = iter(points[:, self.count * width :].T[..., None])
        prior = Latent.from_factor(means, [[next(entries) for _ in range(k + 1)] for k in range(self.count)])
        true, *moments = prior.read(list(readings.values), list(self.errors), list(readings.seen))
        return true, np.sum(
            [(x - m) ** 2 / v + np.log(v) for x, m, v in zip(readings.values, *moments, strict=True)], 0
        )

    @property
    def start(self) -> Array:
        """Of the coefficients, the logs of the SDs, and the logits of the partial correlations."""
        return np.zeros(len(self.bounds[0]) * self.structural)

    def from_real_line(self, points: Array) -> tuple[Sample, Array]:
        """Name such points as `variable` does, and return the log density of their prior and of the readings."""
        size, lkj, below = self.count * self.readings.basis.shape[1], Outcomes(self.count), np.tril_indices(self.count)
        coefficients, logs, logits = np.split(points, [size, size + self.count], axis=1)
        partials = {p.name: np.tanh(u / 2) for p, u in zip(lkj.parameters, logits.T, strict=True)}
        sd, factor = np.exp(np.clip(logs, -20, 20)), np.zeros((len(points), self.count, self.count))
        factor[:, *below] = np.transpose([sd[:, k] * v for k, row in enumerate(lkj.factor(partials)) for v in row])
        log_prior = (graph.SD_PRIOR[0] * logs - graph.SD_PRIOR[1] * sd).sum(axis=1)
        log_prior -= (coefficients**2).sum(axis=1) / (2 * graph.COEFFICIENT_SD**2)
        log_prior += (logits - 2 * np.logaddexp(0, logits)) @ [p.shape for p in lkj.parameters]
        named = dict(zip(graph.KEEP, (coefficients.reshape(len(points), self.count, -1), factor), strict=True))
        deviance = self.at(np.hstack([coefficients, factor[:, *below]]))[1].sum(axis=1)
        return named | {"covariate_variance": (self.readings.unit * sd) ** 2}, log_prior - deviance / 2

    def swamped(self, point: Array) -> list[str]:
        doubt = (
            "The covariates' errors explain their whole spread, so their coefficients are not determined. Check "
            "covariate_variance, or try fit('hb')."
        )
        return [doubt] * bool((point <= self.bounds[1]).any() or (np.median(self.errors, axis=1) > 1).any())

    @cached_property
    def calibrated(self) -> tuple[Latent, list[str]]:
        """The true covariates at the maximum likelihood of the readings alone, and any doubt of that."""
        point = ascend(lambda points: -0.5 * self.at(points)[1].mean(axis=1), *self.bounds).point
        return self.at(point[None])[0], self.swamped(point)
