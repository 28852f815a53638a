import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    SknccsWarning,
    compare_designs,
    full_cohort,
    make_outcome,
)
from sknccs.metrics import make_auc_scorer

FEW = {"n_draws": 4, "n_resamples": 10, "random_state": 0}


@pytest.fixture(scope="module")
def comparison(cohort):
    samplers = {"everyone": CaseCohortSampler(len(cohort[1])), "$1:1$": NCCSampler()}
    scoring = {"auc": make_auc_scorer(1)}
    return compare_designs(samplers, IPWCoxRegressor(), *cohort, times=1, scoring=scoring, **FEW)


def test_measuring_everyone_loses_nothing(cohort, comparison):
    table = comparison.to_frame().loc["everyone"]
    assert table.kind.tolist() == ["coefficient"] * 2 + ["risk"] * 3 + ["score"]
    assert_allclose(table[["n_assays", "bias", "efficiency"]], [[1500, 0, 1]] * 6, atol=1e-9)
    model = IPWCoxRegressor().fit(cohort[0], full_cohort(cohort[1]))
    risk = model.predict_cumulative_risk(cohort[0], 1)
    assert_allclose(table.full_cohort_se[:2], model.standard_errors_)
    assert_allclose(table.full_cohort[2:5], np.quantile(risk, [0.1, 0.5, 0.9]), rtol=0.02)


def test_equals_a_loop_over_the_same_draws(cohort):
    X, y = cohort
    drawn = []

    def keep(design):
        drawn.append(design.drop_unmeasured(design.subjects[:10]))
        return drawn[-1]

    profile = X.head(1).set_axis(["first"])
    options = {"times": 1, "profiles": profile, "adjust": keep, **FEW}
    table = compare_designs([NCCSampler(random_state=0)], IPWCoxRegressor(), X, y, **options)
    row = table.to_frame().loc["NCCSampler(random_state=0)", "risk[first at 1]"]
    assert len(set(drawn)) == 4
    risks = [IPWCoxRegressor().fit(*d.align(X)).predict_cumulative_risk(profile, 1) for d in drawn]
    full = IPWCoxRegressor().fit(X, full_cohort(y))
    risk, _, upper = np.ravel(full.predict_risk_interval(profile, 1))
    hazard = -np.log1p(-risk)
    variance = ((1 - risk) * hazard * np.log(-np.log1p(-upper) / hazard) / 1.959964) ** 2
    assert row.n_assays == np.mean([len(d.subjects) for d in drawn])
    assert row.bias == pytest.approx(np.mean(risks) - risk)
    assert row.efficiency == pytest.approx(variance / (variance + np.var(risks, ddof=1)), rel=1e-4)


def test_efficiency_without_an_effect_is_the_textbook_one():
    """With a rare event and m controls it is m / (m + 1)."""
    rng = np.random.default_rng(0)
    time = rng.exponential(40, 6000)
    y = make_outcome(time < 1, np.minimum(time, 1))
    samplers = {m: NCCSampler(m) for m in (1, 3)}
    X = rng.normal(size=(6000, 4))
    table = compare_designs(samplers, IPWCoxRegressor(), X, y, n_draws=60, random_state=0)
    assert_allclose(table.to_frame().efficiency.groupby("design").mean(), [1 / 2, 3 / 4], atol=0.08)


def test_candidates_have_their_own_estimators_and_do_not_affect_each_other(cohort):
    samplers = dict.fromkeys(["ipw", "borgan", "prentice"], CaseCohortSampler(300))
    estimators = {"borgan": CaseCohortCox("borgan-ii"), "prentice": CaseCohortCox()}
    table = compare_designs(samplers, IPWCoxRegressor(), *cohort, estimators=estimators, **FEW)
    table = table.to_frame()
    assert_allclose(table.bias["borgan"], table.bias["ipw"], atol=1e-6)
    assert (abs(table.bias["prentice"] - table.bias["ipw"]) > 1e-4).all()
    alone = compare_designs({"ipw": samplers["ipw"]}, IPWCoxRegressor(), *cohort, **FEW)
    assert_frame_equal(alone.to_frame(), table.loc[["ipw"]])


def test_calibration_helps_and_a_matched_coefficient_is_missing(cohort):
    X, y = cohort
    X = X.assign(z=X["z"] > 0)
    samplers = {"plain": NCCSampler(), "calibrated": NCCSampler(), "sets": NCCSampler(match="z")}
    table = compare_designs(
        samplers,
        IPWCoxRegressor(),
        X,
        y,
        adjust={"calibrated": lambda design: design.calibrate(X)},
        estimators={"sets": LangholzBorgan()},
        n_draws=10,
        random_state=0,
    ).to_frame()
    assert (table.efficiency["calibrated"] > table.efficiency["plain"]).all()
    assert table.efficiency["sets"].isna().tolist() == [True, False]
    assert not table.n_failed.any()
    with pytest.raises(ValueError, match="put it in `estimators`"):
        compare_designs(samplers, LangholzBorgan(), X, y)


def test_quantile_groups_are_paired_though_their_limits_move(cohort):
    model, drawn = IPWCoxRegressor(formula="quantiles(b, 3) + z"), []
    options = {"adjust": lambda design: drawn.append(design) or design, **FEW}
    table = compare_designs([NCCSampler()], model, *cohort, **options).to_frame()
    mean = np.mean([model.fit(*design.align(cohort[0])).coef_ for design in drawn], axis=0)
    assert_allclose(table.full_cohort + table.bias, mean)


def test_delayed_entry(cohort):
    X, y = cohort
    aged = make_outcome(y["event"], 50 + y["time"], np.full(len(y), 50))
    plain, delayed = (
        compare_designs([NCCSampler()], IPWCoxRegressor(), X, outcome, times=1, **FEW).to_frame()
        for outcome in (y, aged)
    )
    assert_allclose(delayed.full_cohort, plain.full_cohort)


def test_failed_draws_are_counted(cohort):
    calls = []

    def fragile(design):
        calls.append(design)
        if len(calls) != 1 and len(calls) != 3:
            raise ValueError("no convergence")
        return design

    samplers = {"a": NCCSampler(), "b": NCCSampler()}
    with pytest.warns(SknccsWarning, match="2 of the 4 draws of 'b'.*no convergence"):
        result = compare_designs(samplers, IPWCoxRegressor(), *cohort, adjust={"b": fragile}, **FEW)
    assert result.to_frame().n_failed.tolist() == [0, 0, 2, 2]
    assert "n_failed" in repr(result)
    with pytest.raises(ValueError, match="4 of the 4 draws"):
        compare_designs(samplers, IPWCoxRegressor(), *cohort, adjust=fragile, **FEW)


def test_plot(comparison):
    display = comparison.plot(statistics=["coef[b]", "auc"])
    plt.close(display.figure_)
    efficiency = comparison.to_frame().efficiency["$1:1$"]
    assert_allclose(display.lines_[1].get_xdata(), efficiency[["coef[b]", "auc"]])
    assert display.lines_[1].get_label().startswith(r"\$1:1\$")
    with pytest.raises(ValueError, match="`statistics`"):
        comparison.plot(statistics="c")


def test_bad_input(cohort, study):
    model, samplers = IPWCoxRegressor(), {"a": NCCSampler()}
    with pytest.raises(ValueError, match="already a sample"):
        compare_designs(samplers, model, *study)
    with pytest.raises(TypeError, match="`samplers`"):
        compare_designs([model], model, *cohort)
    with pytest.raises(ValueError, match="same name"):
        compare_designs([NCCSampler(), NCCSampler()], model, *cohort)
    with pytest.raises(ValueError, match="`estimators` names 'b'"):
        compare_designs(samplers, model, *cohort, estimators={"b": model})
    with pytest.raises(ValueError, match="`times`"):
        compare_designs(samplers, model, *cohort, profiles=cohort[0].head())
    with pytest.raises(TypeError, match="must return a design"):
        compare_designs(samplers, model, *cohort, adjust=lambda design: None)
