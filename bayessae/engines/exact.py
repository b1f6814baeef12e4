"""The posterior of normal data and effects: the parameters by importance sampling, and the rest in closed form."""

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import Independent
from bayessae.engines.priors import Priors
from bayessae.engines.statement import Statement
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.importance_sampling import importance_sample


def integrate(statement: Statement, priors: Priors, sampling: Sampling) -> Independent | None:
    """Return a source of draws, or None if the parameters could not be sampled well.

    Several draws share each value of the parameters, the more so the more areas there are: the parameters then add
    little to an area's uncertainty.
    """
    cells, fits = statement.cells, dict[bytes, tuple[Array, Array]]()
    y, variance = statement.observation.readings(cells, {})

    def log_density(points: Array) -> Array:
        values, result = priors.from_real_line(points)
        for rows in blocks(len(points), statement.panel.cost + cells.x.size):
            joint = statement.joint(values[rows], variance)
            gls = joint.gls(cells.x, statement.everywhere(y), priors.coefficients.independent)
            result[rows] += gls.log_likelihood(restricted=True)
            fits.update(zip(map(bytes, points[rows]), zip(gls.coefficients, gls.covariance, strict=True), strict=True))
        return result

    wanted = max(100, sampling.draws * sampling.chains * np.clip(100 / len(cells.y), 0.1, 0.25))
    start = np.array([-1.5 if parameter.kind == "variance" else 0.3 for parameter in statement.form.parameters])
    with np.errstate(all="ignore"):
        weighted = importance_sample(log_density, start, wanted, np.random.default_rng([sampling.seed, 0]))
    if weighted is None:
        return None

    def draw(count: int, rng: np.random.Generator) -> Sample:
        chosen, picks = np.unique(weighted.resample(count, rng), return_inverse=True)
        mean, covariance = map(np.array, zip(*(fits[bytes(point)] for point in weighted.points[chosen]), strict=True))
        noise = np.einsum("kij,kj->ki", np.linalg.cholesky(covariance)[picks], rng.standard_normal(mean[picks].shape))
        return statement.sample(priors.from_real_line(weighted.points[chosen])[0][picks], mean[picks] + noise) | {
            "point": picks
        }

    return Independent(
        draw, f"exact (importance sampling of the variances, {weighted.effective:,.0f} effective points)"
    )
