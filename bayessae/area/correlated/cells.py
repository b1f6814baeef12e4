"""The estimates of a correlated model, scaled and laid out by group and slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.area.correlated.effects import Effects, slot_shapes
from bayessae.area.scaled import Scaled
from bayessae.numerics.arrays import Array
from bayessae.numerics.fields import Autoregressive, Field, Independent, Intrinsic
from bayessae.numerics.joint import Joint, Panel, Spread
from bayessae.numerics.links import Link
from bayessae.results.parts import Areas, Combination, Regression


@dataclass(frozen=True)
class Cells:
    """One cell per estimate, in the working order. A cell's transformed outcome is ``centre`` + ``unit`` × y."""

    areas: Areas
    terms: Sequence[str]
    design: Array
    x: Array
    y: Array
    variance: Array
    centre: Array
    unit: Array
    offset: Array
    to_terms: Array
    link: Link
    effects: Effects
    group: Array
    slot: Array
    steps: Array  # of each slot from the first
    correlation: Array | None = None  # of the sampling errors, broadcasting to (groups, slots, slots)
    upper: Array | None = None  # each group's parent
    neighbours: sparse.csr_array | None = None
    combinations: Mapping[str, Combination] = field(default_factory=dict)
    details: Mapping[str, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Scaled, areas: Areas, effects: Effects) -> "Cells":
        """Start with each cell in a group of its own."""
        ones, design = np.ones(len(data.y)), data.survey.design
        shared = {
            name: getattr(data, name)
            for name in ("x", "y", "variance", "offset", "to_terms", "link", "details", "doubts")
        }
        return cls(
            areas=areas,
            terms=design.names,
            design=design.matrix,
            centre=data.centre * ones,
            unit=data.unit * ones,
            effects=effects,
            group=np.arange(len(ones)),
            slot=np.zeros(len(ones), dtype=int),
            steps=np.zeros(1, dtype=np.int64),
            **shared,
        )

    @property
    def sampled(self) -> Array:
        return self.areas.sampled

    @property
    def units(self) -> Array:
        """The unit of each outcome."""
        return self.unit[: max(self.effects.outcomes, 1)]

    @property
    def outcomes(self) -> list[str]:
        return list(self.areas.labels.levels[1]) if self.effects.outcomes else []

    def grid(self, values: Array) -> Array:
        result = np.zeros((self.group.max() + 1, len(self.steps), *values.shape[1:]), values.dtype)
        result[self.group, self.slot] = values
        return result

    def flat(self, values: Array) -> Array:
        """Take values shaped (parameters, groups, slots, ...) back to the cells."""
        return values[:, self.group, self.slot]

    @cached_property
    def panel(self) -> Panel:
        sd, seen = self.grid(np.sqrt(np.nan_to_num(self.variance))), self.grid(self.sampled)
        correlation = np.eye(len(self.steps)) if self.correlation is None else self.correlation
        kind, upper = self.effects.across, np.arange(len(sd)) if self.upper is None else self.upper
        across: Field = Independent()
        if self.neighbours is not None:
            across = Intrinsic(self.neighbours) if kind == "bym2" else Autoregressive(self.neighbours)
        return Panel(
            self.grid(self.x),
            self.grid(np.nan_to_num(self.y)),
            seen,
            sd[:, :, None] * sd[:, None] * correlation,
            upper,
            across,
        )

    def named(self, values: Array) -> dict[str, Array]:
        """Name the columns of ``values``, which are shaped (count, parameters)."""
        return {p.name: column[:, None, None] for p, column in zip(self.effects.parameters, values.T, strict=True)}

    def spread(self, values: Array) -> Spread:
        block, variance, dependence = self.effects.spread(self.named(values), slot_shapes(self.steps))
        return Spread(block, variance[:, 0, 0], dependence[:, 0, 0])

    def joint(self, values: Array) -> Joint:
        return Joint(self.panel, self.spread(values))

    def reported(self, values: Array) -> dict[str, Array]:
        """Return the parameters in the user's units, each shaped (count,) or (count, elements)."""
        reported = self.effects.reported(self.named(values), list(self.units))
        return {k: np.hstack(v)[..., 0] if isinstance(v, list) else v[:, 0, 0] for k, v in reported.items()}

    @property
    def coords(self) -> dict[str, list[str]]:
        names = self.outcomes
        return {"outcome": names, "pair": [f"{names[j]}, {names[i]}" for i, j in self.effects.pairs]} if names else {}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        shapes = self.reported(np.full((1, len(self.effects.parameters)), 0.5))
        return {name: (("pair" if name == "correlation" else "outcome"),) * (v.ndim - 1) for name, v in shapes.items()}

    def turned(self, rotation: Array) -> "Cells":
        return (
            self
            if (rotation == np.eye(len(rotation))).all()
            else replace(self, x=self.x @ rotation, to_terms=self.to_terms @ rotation)
        )

    def regression(self, solved: Array, precision: Array) -> Regression:
        """Describe each direct estimate given all the others, from V⁻¹ times the residuals and the diagonal of V⁻¹."""
        rows = self.sampled
        observed, unit = (self.centre + self.unit * self.y)[rows], self.unit[rows]
        fitted = observed - unit * solved[rows] / precision[rows]
        noise = unit**2 * self.variance[rows]
        return Regression(observed, fitted, unit / np.sqrt(precision[rows]), self.design[rows], self.terms, noise)

    def shrunk(self, values: Array, rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
        """Return direct estimates that are simulated under these parameters, or the real ones, and their BLUPs."""
        panel, joint = self.panel, self.joint(values[None])
        gls, y = joint.gls(), panel.y[..., None]
        if rng is not None:
            blind = Joint(panel.blind, self.spread(values[None]))
            theta = np.stack([blind.draw(gls.coefficients, rng)[0] for _ in range(count)], axis=-1)
            y = theta * panel.seen[..., None]
            y += panel.sampling_root @ rng.standard_normal(y.shape)
        fitted = panel.x @ (gls.covariance[0] @ np.tensordot(panel.x, joint.solve(y[None])[0][0], ((0, 1), (0, 1))))
        both = self.flat(np.stack([y, fitted + joint.effects((y - fitted)[None])[0]]))
        direct, estimate = np.swapaxes(self.centre[:, None] + self.unit[:, None] * both, 1, 2)[..., self.sampled]
        return direct, estimate

    def shrinkage(self, precision: Array) -> Array:
        """Return the weight on what the other direct estimates predict."""
        return np.where(self.sampled, np.minimum(np.nan_to_num(self.variance) * precision, 1), 1)
