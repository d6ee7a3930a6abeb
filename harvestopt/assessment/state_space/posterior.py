"""The state-space fit: a sample of the parameters, each with a path of the biomass, and the doubts about it."""

import numpy as np

from harvestopt.assessment.common.cases import Cases, Inference
from harvestopt.assessment.common.doubts import K_NOT_IDENTIFIED
from harvestopt.assessment.common.specification import Specification
from harvestopt.assessment.data.series import Series
from harvestopt.assessment.state_space.kalman import Filter, drawn_paths
from harvestopt.assessment.state_space.priors import DEFAULTS, Priors
from harvestopt.assessment.state_space.sampler import SETTLED, PosteriorSample, sample
from harvestopt.models.arrays import Array
from harvestopt.models.errors import ProblemError, in_words

_CASES = 4000
_CONFLICT = 2.6  # a median so far out in its prior, in standard deviations, is beyond the prior's 99% range
_WIDEST = 10  # the ratio of the ends of a 95% interval; that of the default prior for K is 23


def posterior(series: Series, specification: Specification, draws: int, seed: int) -> Inference:
    priors, random = Priors(series, specification), np.random.default_rng(seed)
    kalman = Filter(series, priors.q, priors.sigma)
    if not priors.names:
        raise ProblemError(
            "Every parameter is fixed, so there is nothing to fit. Leave q or sigma out of fixed."
        )

    def log_ratio(points: Array) -> Array:
        return kalman.run(priors.parameters(points), len(points))[0] + priors.log_ratio_to_normal(points)

    found = sample(log_ratio, len(priors.names), random)
    count = max(_CASES, draws)
    values = priors.parameters(np.resize(found.points, (count, len(priors.names))))
    log_likelihood, years = kalman.run(values, count)
    each = {name: np.broadcast_to(value, count) for name, value in values.items()}
    cases = Cases(
        r=each["r"],
        capacity=each["K"],
        shape=each["p"],
        biomass=each["K"][:, None] * drawn_paths(years, random),
        q=np.column_stack([each[name] for name in priors.q]),
        sigma=np.column_stack([each[name] for name in priors.sigma]),
        process_error=each["process_error"],
    )
    doubts = _doubts(priors.names, found, cases)
    return Inference(
        cases, cases, -float(np.median(log_likelihood)), doubts, _notes(priors, specification, found)
    )


def _doubts(names: list[str], found: PosteriorSample, cases: Cases) -> list[str]:
    doubts = []
    capacity, msy = (
        np.divide(*np.quantile(values, [0.975, 0.025])) for values in (cases.capacity, cases.msy)
    )
    remedy = "Give priors that you can defend, and do not base advice on this fit alone."
    if capacity > _WIDEST:
        doubts.append(
            f"{K_NOT_IDENTIFIED}: its interval spans a factor of {capacity:.0f}, so the prior decides it. {remedy}"
        )
    elif msy > _WIDEST:
        doubts.append(f"The data say little about MSY: its interval spans a factor of {msy:.0f}. {remedy}")
    if unsettled := [name for name, r_hat in zip(names, found.r_hat, strict=True) if not r_hat <= SETTLED]:
        doubts.append(
            f"The sampling did not settle for {in_words(unsettled)} (R-hat {found.r_hat.max():.3f}, above "
            f"{SETTLED}), so the intervals are unreliable. Compare another seed; narrower priors or fewer indices help."
        )
    for name, median in zip(names, np.median(found.points, axis=0), strict=True):
        if name in ("r", "K", "B0/K", "p", "process_error") and abs(median) > _CONFLICT:
            doubts.append(
                f"The data put {name} at the {'upper' if median > 0 else 'lower'} end of its prior, beyond 99% of it. "
                "Check that prior and the data."
            )
    return doubts


def _notes(priors: Priors, specification: Specification, found: PosteriorSample) -> list[str]:
    given = list(specification.priors)
    usual = [name for name in DEFAULTS if name in priors.names and name not in given and name != "sigma"]
    usual += ["sigma"] if any(name in priors.names and name not in given for name in priors.sigma) else []
    parts = [
        f"{kind} for {in_words(names)}"
        for kind, names in (("yours", given), ("the weak defaults", usual))
        if names
    ]
    stated = f" Priors: {'; '.join(parts)}." if parts else ""
    return [f"The estimates are posterior medians (R-hat {found.r_hat.max():.3f}).{stated}"]
