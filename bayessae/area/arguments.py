"""The arguments of an area-level model, as its class passes them on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

from bayessae.effects.covariate_errors import CovariateError
from bayessae.errors import InputError, listing
from bayessae.observations.design_effects import DesignEffects
from bayessae.observations.survey import SamplingErrors

_DEFAULT_MOE_LEVEL = 0.9  # that of the US Census Bureau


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
    moe_level: float = _DEFAULT_MOE_LEVEL
    deff_by: str | None = None
    transform: str | None = None
    likelihood: str = ""
    link: str = ""
    rest: str | None = None
    sampling_correlation: float | Sequence[float] | None = None

    # The effects, and the presets' choices of their forms.
    neighbours: Any = None
    time: str | None = None
    parent: str | None = None
    effects: str | None = None
    spatial: str | None = None
    kind: str = "structural"

    # Covariates with error. The covariance is by pair, of outcomes and such covariates.
    covariate_variance: Mapping[str, str] | None = None
    covariate_se: Mapping[str, str] | None = None
    covariate_moe: Mapping[str, str] | None = None
    covariance: Mapping[Any, Any] | None = None

    # The target.
    size: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.moe_level, Real) or not 0.5 <= self.moe_level < 1:
            raise InputError(f"moe_level must lie between 0.5 and 1, such as 0.90 or 0.95, not {self.moe_level!r}.")
        if self.moe is None and self.covariate_moe is None and self.moe_level != _DEFAULT_MOE_LEVEL:
            raise InputError("moe_level applies only with moe= or covariate_moe=.")

    @property
    def sampling_errors(self) -> SamplingErrors:
        return SamplingErrors(self.variance, self.se, self.moe, self.moe_level)

    @property
    def covariate_columns(self) -> dict[str, Mapping[str, str]]:
        """Those of the three arguments for covariates' errors that were given, by name."""
        arguments = {
            "covariate_variance": self.covariate_variance,
            "covariate_se": self.covariate_se,
            "covariate_moe": self.covariate_moe,
        }
        return {name: columns for name, columns in arguments.items() if columns is not None}

    def covariate_errors(self) -> dict[str, CovariateError]:
        """Return where the error of each noisy covariate is found, in whichever of the three forms it was given."""
        errors: dict[str, CovariateError] = {}
        for argument, columns in self.covariate_columns.items():
            form = argument.removeprefix("covariate_")
            if not isinstance(columns, Mapping) or not columns:
                raise InputError(f"{argument} must map covariates to columns, as in {{'x': 'x_{form}'}}.")
            for covariate, column in columns.items():
                if covariate in errors:
                    raise InputError(
                        f"The covariate {covariate!r} is named in both {errors[covariate].argument} and {argument}. "
                        "Give its error in one form."
                    )
                errors[covariate] = CovariateError(column=column, form=form, level=self.moe_level)
        return errors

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
