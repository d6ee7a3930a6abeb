"""Estimates that make no sense beside the catches on record, however well they fit."""

import pandas as pd

K_NOT_IDENTIFIED = "K is not identified"
MSY_FAR_OFF = "MSY is far"
_LOWEST_START, _HIGHEST_START = 0.15, 1.3  # times K
_HIGHEST_RATE = 0.75  # of the biomass, caught in one year
_LOWEST_MSY, _HIGHEST_MSY = 0.2, 3  # times the mean catch, and times the record
_HIGHEST_ADVICE, _HIGHEST_RISE = 2, 5  # times the record, and times the largest of the recent catches
_RECENT = 5  # years


def absurdities(estimate: pd.Series, history: pd.DataFrame) -> list[str]:
    doubts, catches = [], history["catch"].dropna()
    start, rates = estimate["B0"] / estimate["K"], history["catch"] / history["biomass"]
    if start > _HIGHEST_START:
        doubts.append(
            f"B0 is {_times(start)} times K, more than an unfished stock would hold. "
            'If fishing began with the series, use initial="unfished".'
        )
    if start < _LOWEST_START:
        doubts.append(
            f"B0 is only {100 * start:.2g}% of K, so the fit takes the stock to be nearly gone before the "
            f'series began. Unless it was, give a prior for "B0/K", or use initial="unfished".'
        )
    if rates.max() > _HIGHEST_RATE:
        doubts.append(
            f"The catch in {rates.idxmax()} is {rates.max():.0%} of the fitted biomass, which few fisheries "
            f'could take. The stock is probably larger and slower than this: give a prior for "r".'
        )
    if (msy := estimate["msy"]) > _HIGHEST_MSY * catches.max():
        doubts.append(
            f"{MSY_FAR_OFF} above the catches on record: {_times(msy / catches.max())} times the largest. "
            "The data cannot show such a yield, so do not base advice on it."
        )
    elif msy < _LOWEST_MSY * catches.mean():
        doubts.append(
            f"{MSY_FAR_OFF} below the catches on record: {100 * msy / catches.mean():.2g}% of their mean. The "
            f'fit takes the stock to be mined, with next to no growth. Give a prior for "r".'
        )
    return doubts + excessive_advice(
        estimate["F_msy"] * estimate["B_next"], catches, "At the harvest rate for MSY"
    )


def excessive_advice(catch: float, catches: pd.Series, how: str) -> list[str]:
    recent = catches.iloc[-_RECENT:].max()
    if catch > _HIGHEST_ADVICE * catches.max():
        against = f"{_times(catch / catches.max())} times the largest on record"
    elif catch > _HIGHEST_RISE * recent:
        against = f"against at most {_times(recent, 4)} in the last {_RECENT} years"
    else:
        return []
    return [
        f"{how}, next year's catch would be {_times(catch, 4)}, {against}. "
        "Such advice is far outside recent experience: cap its yearly change with to_problem(max_change=...)."
    ]


def _times(number: float, digits: int = 2) -> str:
    return f"{number:,.0f}" if number >= 10 ** (digits - 1) else f"{number:.{digits}g}"
