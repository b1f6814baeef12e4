"""The names that well-known surveys give to their weights, strata, clusters and areas."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bayessae.unit.inputs.clusters import CLUSTER_NAMES


@dataclass(frozen=True)
class KnownSurvey:
    """Each field lists names in lower case, the best first. An area's columns are joined by "+"."""

    title: str
    weights: str
    strata: str = ""
    cluster: str = ""
    area: str = ""
    replicates: str = ""  # the stem of the weights of successive differences, if not the weight's own name


SURVEYS = (
    KnownSurvey("the ACS", "pwgtp wgtp", area="st+puma state+puma puma st state"),
    KnownSurvey("the CPS", "marsupwt pwsswgt pwcmpwgt a_fnlwgt hsup_wgt hwhhwgt", area="gestfips", replicates="pwwgt"),
    KnownSurvey(
        "DHS",
        "v005 hv005 mv005",
        "v022 hv022 mv022 v023 hv023 mv023",
        "v021 hv021 mv021 v001 hv001 mv001",
        "v024 hv024 mv024",
    ),
    KnownSurvey(
        "MICS", "wmweight chweight mnweight fsweight hhweight", "stratum strata", "psu wm1 uf1 mwm1 hh1", "hh7"
    ),
    KnownSurvey(
        "IPUMS",
        "perwt asecwt wtfinl",
        "strata",
        "cluster",
        "statefip+puma statefip+countyfip geolev2 geolev1 statefip",
        "repwtp",
    ),
    KnownSurvey(
        "IPUMS",
        "hhwt asecwth hwtfinl",
        "strata",
        "cluster",
        "statefip+puma statefip+countyfip geolev2 geolev1 statefip",
        "repwt",
    ),
    KnownSurvey("IPUMS", "perweight sampweight", "idhsstrata strata", "idhspsu psu"),
    KnownSurvey("BRFSS", "llcpwt finalwt mmsawt", "ststr", "psu", "mmsa state"),
    KnownSurvey("NHANES", "wtmec2yr wtmecprp wtmec4yr wtint2yr wtintprp wtint4yr", "sdmvstra", "sdmvpsu"),
    KnownSurvey("EU-SILC", "rb050 pb040 db090", "db050", "db060", "db040"),
)
_USUAL_NAMES = {
    "weights": re.compile(
        r"w|pw|wt|wgt|(final|samp(le|ling)?|survey|person|hh|design)?[ _.]?(weights?|wgt|wt)"
        r"|gewicht|peso|poids|fexp|factor|expr"
    ),
    "strata": re.compile(r"strat(um|a|e)?([ _.]?id)?|estrato|varstrat"),
    "cluster": CLUSTER_NAMES,
}
# The ACS's and the CPS's numbers R of replicates, whose variance has the factor 4 / R.
_SUCCESSIVE_DIFFERENCES = (80, 160)
_WEIGHT = re.compile(r".*weights?")


@dataclass(frozen=True)
class DesignSettings:
    """What a table's columns suggest of its design."""

    title: str | None  # of the survey, if it is a known one
    settings: dict[str, object]  # of [direct]
    area: list[str]
    others: set[str]  # every column that describes the design
    cluster: str | None


def recognise(columns: Sequence[str]) -> DesignSettings:
    """Know a survey by the name of its weight. What it does not name is sought under the usual names."""
    names = {re.sub(r"^x?_", "", name.casefold()): name for name in columns}  # R writes X_PSU for _PSU.

    def present(choices: str) -> list[str]:
        return [names[name] for name in choices.split() if name in names]

    def matching(pattern: re.Pattern[str]) -> list[str]:
        return [name for bare, name in names.items() if pattern.fullmatch(bare)]

    survey = next((known for known in SURVEYS if present(known.weights)), KnownSurvey(title="", weights=""))
    weights = present(survey.weights) or matching(_USUAL_NAMES["weights"]) or matching(_WEIGHT)
    strata = present(survey.strata) or matching(_USUAL_NAMES["strata"])
    clusters = present(survey.cluster) or matching(_USUAL_NAMES["cluster"])
    by_role = {"weights": weights, "strata": strata, "cluster": clusters}
    settings: dict[str, object] = {role: found[0] for role, found in by_role.items() if found}

    replicates = []
    if survey.title:
        stem = survey.replicates or weights[0].casefold()
        replicates = matching(re.compile(rf"{re.escape(stem)}[1-9]\d*"))
    if len(replicates) in _SUCCESSIVE_DIFFERENCES:
        settings = {"weights": weights[0], "replicate_weights": replicates, "replicate_scale": 4 / len(replicates)}

    keys = [key.split("+") for key in survey.area.split()]
    area = next((parts for parts in keys if set(parts) <= set(names)), [])
    return DesignSettings(
        title=survey.title or None,
        settings=settings,
        area=[names[part] for part in area],
        others={*replicates, *weights, *strata, *clusters},
        cluster=clusters[0] if clusters else None,
    )
