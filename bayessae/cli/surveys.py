"""The names that well-known surveys give to their weights, strata, clusters and areas."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bayessae.unit.inputs.clusters import CLUSTER


@dataclass(frozen=True)
class SurveySettings:
    """Each field lists names in lower case, the best first. An area's columns are joined by "+"."""

    title: str
    weights: str
    strata: str = ""
    cluster: str = ""
    area: str = ""
    replicates: str = ""  # the stem of the weights of successive differences, if not the weight's own name


SURVEYS = (
    SurveySettings("the ACS", "pwgtp wgtp", area="st+puma state+puma puma st state"),
    SurveySettings(
        "the CPS", "marsupwt pwsswgt pwcmpwgt a_fnlwgt hsup_wgt hwhhwgt", area="gestfips", replicates="pwwgt"
    ),
    SurveySettings(
        "DHS",
        "v005 hv005 mv005",
        "v022 hv022 mv022 v023 hv023 mv023",
        "v021 hv021 mv021 v001 hv001 mv001",
        "v024 hv024 mv024",
    ),
    SurveySettings(
        "MICS", "wmweight chweight mnweight fsweight hhweight", "stratum strata", "psu wm1 uf1 mwm1 hh1", "hh7"
    ),
    SurveySettings(
        "IPUMS",
        "perwt asecwt wtfinl",
        "strata",
        "cluster",
        "statefip+puma statefip+countyfip geolev2 geolev1 statefip",
        "repwtp",
    ),
    SurveySettings(
        "IPUMS",
        "hhwt asecwth hwtfinl",
        "strata",
        "cluster",
        "statefip+puma statefip+countyfip geolev2 geolev1 statefip",
        "repwt",
    ),
    SurveySettings("IPUMS", "perweight sampweight", "idhsstrata strata", "idhspsu psu"),
    SurveySettings("BRFSS", "llcpwt finalwt mmsawt", "ststr", "psu", "mmsa state"),
    SurveySettings("NHANES", "wtmec2yr wtmecprp wtmec4yr wtint2yr wtintprp wtint4yr", "sdmvstra", "sdmvpsu"),
    SurveySettings("EU-SILC", "rb050 pb040 db090", "db050", "db060", "db040"),
)
_OTHER = {
    "weights": re.compile(
        r"w|pw|wt|wgt|(final|samp(le|ling)?|survey|person|hh|design)?[ _.]?(weights?|wgt|wt)"
        r"|gewicht|peso|poids|fexp|factor|expr"
    ),
    "strata": re.compile(r"strat(um|a|e)?([ _.]?id)?|estrato|varstrat"),
    "cluster": CLUSTER,
}
_WEIGHT = re.compile(r".*weights?")


@dataclass(frozen=True)
class DesignSettings:
    title: str | None
    settings: dict[str, object]  # of [direct]
    area: list[str]
    others: set[str]  # every column that describes the design
    cluster: str | None


def recognise(columns: Sequence[str]) -> DesignSettings:
    names = {re.sub(r"^x?_", "", name.casefold()): name for name in columns}  # R writes X_PSU for _PSU.

    def present(choices: str) -> list[str]:
        return [names[name] for name in choices.split() if name in names]

    def usual(pattern: re.Pattern[str]) -> list[str]:
        return [name for bare, name in names.items() if pattern.fullmatch(bare)]

    survey = next((one for one in SURVEYS if present(one.weights)), SurveySettings("", ""))
    found = {role: present(getattr(survey, role)) or usual(pattern) for role, pattern in _OTHER.items()}
    found["weights"] = found["weights"] or usual(_WEIGHT)
    settings: dict[str, object] = {role: own[0] for role, own in found.items() if own}
    stem = survey.replicates or str(settings.get("weights")).casefold()
    replicates = usual(re.compile(rf"{re.escape(stem)}[1-9]\d*")) if survey.title else []
    if len(replicates) in (80, 160):
        settings = {
            "weights": settings["weights"],
            "replicate_weights": replicates,
            "replicate_scale": 4 / len(replicates),
        }
    areas = [
        [names[part] for part in key.split("+")] for key in survey.area.split() if set(key.split("+")) <= set(names)
    ]
    return DesignSettings(
        survey.title or None,
        settings,
        next(iter(areas), []),
        {*replicates, *(name for own in found.values() for name in own)},
        next(iter(found["cluster"]), None),
    )
