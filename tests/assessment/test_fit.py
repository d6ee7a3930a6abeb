from functools import cache

import numpy as np
import pandas as pd
import pytest
from examples import DATA, real
from scipy import optimize, stats

import harvestopt as ho


@cache
def simulated():
    return ho.fit("simulated-stock", initial="unfished", draws=100)


def exact_series(growth, start=800.0):
    rows, stock = [], start
    for year, rate in enumerate(np.interp(range(25), [0, 10, 14, 24], [0.02, 0.35, 0.05, 0.15])):
        rows.append((2000 + year, rate * stock, 0.01 * stock))
        stock += growth(stock) - rate * stock
    return pd.DataFrame(rows, columns=["year", "catch", "cpue"])


def test_the_simulated_stock_gives_back_its_parameters():
    fit = simulated()
    assert list(fit.parameters.index) == ["r", "K", "B0", "q", "sigma"]
    for name, truth in {"r": 0.4, "K": 1e4, "q": 0.002, "sigma": 0.1, "msy": 1000}.items():
        estimate, lower, upper = fit.intervals.loc[name]
        assert lower < truth < upper
        assert estimate == pytest.approx(truth, rel=0.1)
    assert fit.nll == pytest.approx(20 * (np.log(2 * np.pi) + 2 * np.log(fit.parameters["sigma"]) + 1))
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "growth", "msy"),
    [
        ("fox", lambda b: 0.3 * b * np.log(1000 / b), 300 / np.e),
        ("pella-tomlinson", lambda b: 0.3 * b * (1 - (b / 1000) ** 2) / 2, 300 / 3**1.5),
    ],
)
def test_exact_data_in_any_units_and_the_problem_that_follows(model, growth, msy):
    table = exact_series(growth)
    fit = ho.fit(table.assign(catch=1e7 * table["catch"], cpue=1e-6 * table["cpue"]), model, draws=0)
    assert fit.parameters[["r", "K", "B0", "q"]].tolist() == pytest.approx(
        [0.3, 1e10, 8e9, 1e-15], rel=1e-4, abs=0
    )
    assert fit.msy == pytest.approx(1e7 * msy, rel=1e-4)
    first = ho.simulate(fit.to_problem()).to_frame().loc[2025]
    assert (first["B"], first["msy"]) == pytest.approx((fit.biomass[2025], fit.msy))
    assert first["growth"] == pytest.approx(1e7 * growth(first["B"] / 1e7), rel=1e-4)


def test_gappy_indices_in_another_table():
    table = exact_series(lambda b: 0.5 * b * (1 - b / 1000), 1000)
    noise = np.exp(np.random.default_rng(0).normal(0, [0.02, 0.2], (25, 2)))
    indices = pd.DataFrame(table[["cpue"]].to_numpy() * noise * [1, 50], table["year"], ["north", "south"])
    luck = np.exp(np.log(noise[8:, 1]).mean())
    indices.iloc[::3, 0] = indices.iloc[:8, 1] = np.nan
    fit = ho.fit(table[["year", "catch"]], initial="unfished", indices=indices.assign(north_se=0.1), draws=0)
    assert fit.parameters[["r", "q_north", "q_south"]].tolist() == pytest.approx(
        [0.5, 0.01, 0.5 * luck], rel=0.06
    )
    assert fit.parameters["sigma_south"] > 5 * fit.parameters["sigma_north"]
    assert 'Not used: "north_se"' in fit.summary()


def test_an_index_without_contrast_warns():
    table = pd.DataFrame(
        {"year": range(15), "catch": 10.0, "index": np.random.default_rng(0).lognormal(0, 0.1, 15)}
    )
    fit = ho.fit(table, initial="unfished", draws=0)
    assert "Do not base advice" in fit.warnings[0]
    assert "not identified" in fit.to_problem().description


def test_default_advice_is_steady_and_comes_with_a_range():
    fit = simulated()
    problem = fit.to_problem()
    path = ho.solve(problem).to_frame()
    assert path["B"].min() > 0.4 * fit.parameters["K"]
    assert path["catch"].pct_change(fill_method=None).abs().max() < 0.1
    spread = ho.scenarios(problem, fit.draws[:20])
    assert spread["first_catch"].min() < path["catch"].iloc[0] < spread["first_catch"].max()
    assert "90%" in ho.plot(spread).axes[0].get_legend().get_texts()[1].get_text()


def test_a_floor_above_the_stock_closes_the_fishery_until_it_is_reached():
    fit = simulated()
    path = ho.solve(fit.to_problem(floor=0.75, horizon=8)).to_frame()
    assert path["catch"].iloc[0] == pytest.approx(0, abs=1e-3)
    assert path["B"].iloc[3:].to_numpy() == pytest.approx(0.75 * fit.parameters["K"], rel=1e-6)
    with pytest.raises(ho.ProblemError, match="share of K"):
        fit.to_problem(floor=3000)


def test_a_fit_is_saved_and_drawn(tmp_path):
    ho.save(simulated(), tmp_path / "fit.json")
    fit = ho.load(tmp_path / "fit.json")
    assert fit.to_problem() == simulated().to_problem()
    kobe = ho.plot(fit).axes[-1].lines[0]
    assert kobe.get_xdata() == pytest.approx(fit.biomass.to_numpy()[:-1] / (fit.parameters["K"] / 2))


@real
@pytest.mark.parametrize(
    ("file", "model", "initial", "nll", "published"),
    [
        (
            "albacore_south_atlantic.csv",
            "fox",
            "unfished",
            -18.893836,
            {"r": 0.246388, "K": 232.346, "q": 0.292512, "sigma": 0.106415},
        ),
        (
            "as_kept/ices_albacore_biomass.dat",
            "schaefer",
            "free",
            11.5 * (np.log(2 * np.pi * 0.2666322 / 23) + 1),
            {"r": 0.3082, "K": 251.5, "B0": 289.5, "msy": 19.384},
        ),
        ("as_kept/mqmf_dataspm.csv", "schaefer", "free", -12.12879, {"r": 0.2424, "K": 5173.6, "B0": 2846.1}),
        ("pink_ling.csv", "fox", "free", -12.35283, {}),
    ],
)
def test_published_estimates(file, model, initial, nll, published):
    fit = ho.fit(DATA / file, model, initial, draws=0)
    assert fit.nll == pytest.approx(nll, abs=1e-4)
    assert fit.intervals["estimate"][list(published)].to_dict() == pytest.approx(published, rel=2e-3)
    assert not fit.warnings


@real
@pytest.mark.parametrize(
    ("file", "warning"),
    [
        ("winter_flounder_georges_bank.csv", "K is not identified"),
        ("rock_lobster_nz.csv", "r is not identified: it runs down"),
        ("hake_namibia.csv", "B0 is 1.7 times K"),
        ("yellowfin_schaefer1957.csv", "r is not identified"),
    ],
)
def test_doubtful_fits_warn(file, warning):
    assert warning in " ".join(ho.fit(DATA / file, draws=0).warnings)


@real
@pytest.mark.slow
def test_the_other_real_series():
    assert not ho.fit(DATA / "abalone_tasmania.csv", draws=0).warnings
    kept = DATA / "as_kept"
    swordfish = ho.fit(
        kept / "jabba_CatchSWO_SA.csv", initial="unfished", indices=kept / "jabba_cpueSWO_SA.csv", draws=0
    )
    assert len(swordfish.parameters.filter(like="q_")) == 8
    assert len(swordfish.residuals) == 112


def test_the_default_model_says_what_its_intervals_assume(tmp_path):
    fit = simulated()
    ho.save(fit, tmp_path / "fit.xlsx")
    ho.save(fit.project(900, 2), tmp_path / "chances.json")
    shown = [
        repr(fit),
        fit._repr_html_(),
        repr(ho.load(tmp_path / "chances.json")),
        ho.plot(fit).get_suptitle(),
        pd.read_excel(tmp_path / "fit.xlsx", "summary").to_string(),
    ]
    assert all("no process error" in text and "process_error=" in text for text in shown)


def test_fixed_values_and_known_errors_give_the_maximum_that_scipy_finds():
    table = exact_series(lambda b: 0.3 * b * (1 - (b / 1000) ** 0.5) / 0.5, 900)
    table["se"] = np.resize([0.02, 0.3], 25)
    table["cpue"] *= np.random.default_rng(1).lognormal(0, np.hypot(table["se"], 0.05))

    def nll(point):
        r, capacity, q, sigma = np.exp(point)
        stock, total = 0.9 * capacity, 0
        for _, catch, cpue, se in table.itertuples(index=False):
            total -= stats.norm.logpdf(np.log(cpue), np.log(q * stock), np.hypot(se, sigma))
            stock = max(stock + r * stock * (1 - (stock / capacity) ** 0.5) / 0.5 - catch, 1e-6)
        return total

    fit = ho.fit(table, fixed={"p": 0.5, "B0/K": 0.9}, errors="se", draws=20)
    found = np.log(fit.parameters[["r", "K", "q", "sigma"]])
    assert (fit.model, fit.parameters["p"], fit.nll) == ("pella-tomlinson", 0.5, pytest.approx(nll(found)))
    assert optimize.minimize(nll, found + 0.01, method="Nelder-Mead").fun > fit.nll - 1e-6

    known = ho.fit(table, fixed={"p": 0.5, "B0/K": 0.9, "q": 0.01, "r": 0.3, "K": 1000}, errors="se", draws=3)
    assert known.nll == pytest.approx(nll(np.log(known.parameters[["r", "K", "q", "sigma"]])))


@pytest.mark.parametrize("model", ["schaefer", pytest.param("fox", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_stock_that_stays_depleted_is_found_though_its_path_is_unstable(model):
    """A change of 1e-7 in the first biomass would collapse it."""
    rows, stock = [], 100.0
    for year in range(60):
        growth = 0.6 * stock * (1 - stock / 1000 if model == "schaefer" else np.log(1000 / stock))
        rows.append((year, growth * (1 + 0.25 * np.sin(year / 2 + 4)), 0.01 * stock))
        stock += growth - rows[-1][1]
    fit = ho.fit(pd.DataFrame(rows, columns=["year", "catch", "cpue"]), model, draws=0)
    assert fit.parameters[["r", "K", "B0"]].tolist() == pytest.approx([0.6, 1000, 100], rel=1e-3)
    assert any("knife edge" in warning for warning in fit.warnings)


@real
@pytest.mark.slow
def test_the_faroe_cod_reaches_its_optimum_and_warns():
    fit = ho.fit(DATA / "cod_faroe_plateau.csv", draws=50)
    r, capacity = fit.parameters[["r", "K"]]
    stock, catch = fit.history[["biomass", "catch"]][:-1].to_numpy().T
    assert stock + r * stock * (1 - stock / capacity) - catch == pytest.approx(fit.biomass[1:].to_numpy())
    variance = np.log(pd.read_csv(DATA / "cod_faroe_plateau.csv")["index"] / stock).var(ddof=0)
    assert (
        fit.nll == pytest.approx(28 * (np.log(2 * np.pi * variance) + 1)) == pytest.approx(-41.063, abs=1e-3)
    )
    assert fit.intervals["upper"]["K"] > 1.5 * fit.intervals["lower"]["K"]
    assert "The catch in 2003 is 137% of the fitted biomass" in " ".join(fit.warnings)


@pytest.mark.slow
@real
def test_no_absurd_fit_passes_quietly():
    roughy = " ".join(ho.fit(DATA / "orange_roughy_west.csv", initial="unfished", draws=0).warnings)
    assert "101% of the fitted biomass" in roughy
    assert "against at most 35.94 in the last 5 years" in roughy

    snapper = ho.fit(DATA / "goldband_snapper.csv", draws=0)
    assert "MSY" not in snapper.summary().split("\n")[0]
    assert all(words in " ".join(snapper.warnings) for words in ("B0 is only", "2,339 times the largest"))

    with pytest.raises(ho.ProblemError, match="would not reach floor"):
        ho.fit(DATA / "cod_faroe_bank.csv", initial="unfished", draws=0).to_problem()
