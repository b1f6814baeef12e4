"""The diagnostics of Brown, Chambers, Heady and Heasman (2001), which set the estimates against the direct ones.

Their classic reference distributions take the two as independent, but a shrinkage estimate is made from the direct one.
So each statistic is judged against data simulated from the fitted model and shrunk with the same weights.
"""

import numpy as np

from bayessae.numerics.arrays import Array, blocks
from bayessae.results.parts import Areas, Estimation
from bayessae.results.verdicts import Check, judge

_SIMULATIONS = 1000


def brown_checks(areas: Areas, estimation: Estimation) -> list[Check]:
    """Return the four checks, or none where too few areas have both a direct and a model standard error."""
    regression, theta, rows = estimation.regression(), estimation.theta, areas.sampled
    usable = ((areas.direct_se > 0) & (theta.se > 0) & (estimation.shrinkage > 0))[rows]
    if usable.sum() < 5 or len(regression.sd) != len(usable):
        return []
    direct, direct_se, estimate, se, shrinkage = (
        values[rows][usable]
        for values in (areas.direct, areas.direct_se, theta.estimate, theta.se, estimation.shrinkage)
    )
    same_scale = np.allclose(regression.observed[usable], direct)
    sd = regression.sd[usable] if same_scale else direct_se / np.sqrt(shrinkage)
    z = (regression.observed - regression.fitted) / regression.sd
    design = regression.design / regression.sd[:, None]
    basis = np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]
    z = z - basis @ (basis.T @ z)

    rest = direct - estimate - shrinkage * sd * z[usable]  # what shrinkage does not explain. It could have either sign.

    def statistics(direct: Array, estimate: Array) -> Array:
        gaps, centred = direct - estimate, estimate - estimate.mean(axis=1, keepdims=True)
        slope = 1 + (gaps * centred).sum(axis=1) / np.maximum((centred**2).sum(axis=1), 1e-300)
        scores = gaps / np.hypot(direct_se, se)
        return np.array([slope, (scores**2).sum(axis=1), (np.abs(scores) < 1.96).mean(axis=1), gaps.mean(axis=1)])

    rng, parts = np.random.default_rng(0), []
    for block in blocks(_SIMULATIONS, len(z)):
        noise = rng.standard_normal((block.stop - block.start, len(z)))
        new = (noise - noise @ basis @ basis.T)[:, usable]
        simulated = direct + sd * (new - z[usable])
        parts.append(statistics(simulated, simulated - shrinkage * sd * new - rest * rng.choice([-1, 1], new.shape)))
    simulated, observed = np.hstack(parts), statistics(direct[None], estimate[None])
    slack = 1e-9 * np.array([[1], [1], [1], [se.mean()]])
    above, below = (
        ((sign * (simulated - observed) >= -slack).sum(axis=1) + 1) / (_SIMULATIONS + 1) for sign in (1, -1)
    )
    chances = np.minimum([2 * min(above[0], below[0]), above[1], below[2], 2 * min(above[3], below[3])], 1)
    # The estimates' mean gap can be all but fixed by the fit, so a gap that is small beside their errors passes.
    alarms = [*chances[:3], max(chances[3], float(abs(observed[3, 0]) < se.mean() / np.sqrt(len(se))))]
    ranges = np.quantile(simulated, [0.025, 0.975], axis=1).T
    return [
        judge(
            f"Brown {name}", observed[k, 0], chances[k], alarm=alarms[k], detail="{:.3g} to {:.3g}".format(*ranges[k])
        )
        for k, name in enumerate(("bias", "Wald", "coverage", "calibration"))
    ]
