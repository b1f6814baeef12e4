"""The arguments of an area-level model, as its class passes them on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from bayessae.errors import InputError, listing
from bayessae.observations.design_effects import DesignEffects
from bayessae.observations.survey import SamplingErrors


@dataclass(frozen=True, kw_only=True)
class AreaArguments:
    """The classes say what each means. One that a class does not take has its default here."""

    data: Any
    area: Any

    # How the data see the truth. Until `for_outcome` picks, each of the first eight may name a column for each outcome.
    variance: Any = None
    se: Any = None
    moe: Any = None
    n: Any = None
    df: Any = None
    deff: Any = None
    exposure: Any = None
    variance_formula: Any = None
    moe_level: float = 0.90
    deff_by: str | None = None
    transform: str | None = None
    likelihood: str = ""
    link: str = ""
    rest: str | None = None
    sampling_correlation: float | Sequence[float] | None = None
    covariance: Mapping[Any, Any] | None = None

    # The effects, and the presets' choices of their forms.
    neighbours: Any = None
    time: str | None = None
    parent: str | None = None
    covariate_variance: Mapping[str, str] | None = None
    effects: str | None = None
    spatial: str | None = None
    kind: str = "structural"

    # The target.
    size: str | None = None

    @property
    def sampling_errors(self) -> SamplingErrors:
        return SamplingErrors(self.variance, self.se, self.moe, self.moe_level)

    @property
    def design_effects(self) -> DesignEffects:
        return DesignEffects(self.deff, self.df, self.deff_by)

    def for_outcome(self, outcome: str, outcomes: Sequence[str]) -> Self:
        """Return the arguments of one of the ``outcomes``. They may share a sample size, but not a sampling error."""

        def pick(argument: str, value: Any, may_share: bool) -> Any:
            is_single = isinstance(value, str) or not isinstance(value, Collection)
            if value is None or (is_single and (may_share or len(outcomes) == 1)):
                return value
            if isinstance(value, Mapping):
                if set(value) == set(outcomes):
                    return value[outcome]
            elif not is_single and len(value) == len(outcomes):
                return list(value)[outcomes.index(outcome)]
            raise InputError(
                f"{argument} must name one column for each of {listing(outcomes)}, as a mapping or a list."
            )

        return replace(
            self,
            variance=pick("variance", self.variance, may_share=False),
            se=pick("se", self.se, may_share=False),
            moe=pick("moe", self.moe, may_share=False),
            n=pick("n", self.n, may_share=True),
            df=pick("df", self.df, may_share=True),
            deff=pick("deff", self.deff, may_share=True),
            exposure=pick("exposure", self.exposure, may_share=True),
            variance_formula=pick("variance_formula", self.variance_formula, may_share=True),
        )
