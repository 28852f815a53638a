"""What both models for missing values share: blank groups, and closely predicted columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sknccs
from sknccs import (
    DesignWarning,
    FullLikelihoodCox,
    IPWCoxRegressor,
    LangholzBorgan,
    MultipleImputation,
    full_cohort,
    make_outcome,
)

pytestmark = pytest.mark.filterwarnings("error::sknccs.SknccsWarning")


def follow(predictor, rng, rate=0.015):
    onset = rng.exponential(np.exp(-np.asarray(predictor)) / rate)
    return make_outcome(onset < 10, np.minimum(onset, 10))


def pool(estimator=None, n_imputations=2, **options):
    estimator = IPWCoxRegressor() if estimator is None else estimator
    return MultipleImputation(estimator, n_imputations=n_imputations, random_state=0, **options)


@pytest.fixture(scope="module")
def smokers():
    """Those who never smoked have 0 pack-years in the first table, and a blank in the second."""
    rng, n = np.random.default_rng(0), 2000
    table = pd.DataFrame({"smoking": rng.choice(["current", "former", "never"], n)})
    ever = table["smoking"] != "never"
    table = table.assign(age=rng.normal(size=n), packs=rng.gamma(2, 10, n) * ever)
    y = follow(0.03 * table["packs"] + 0.3 * ever + 0.4 * table["age"] - 0.7, rng)
    design = sknccs.NCCSampler(2, random_state=0).fit(table, y).design_
    return table, table.assign(packs=table["packs"].where(ever)), y, design


@pytest.mark.parametrize(
    "estimator",
    [
        IPWCoxRegressor(),
        IPWCoxRegressor(strata="smoking"),
        LangholzBorgan(formula="age + I(smoking == 'never') + np.sqrt(packs)"),
    ],
    ids=repr,
)
def test_a_blank_group_is_not_imputed(smokers, estimator):
    table, blank, _, design = smokers
    with pytest.warns(DesignWarning, match="'packs' is blank in all .* 'smoking' is 'never'"):
        model = pool(estimator).fit(*design.align(blank))
    plain = estimator.fit(*design.align(table))
    assert_allclose(model.coef_, plain.coef_)
    assert_allclose(*(m.predict_cumulative_risk(t, 5) for m, t in [(model, blank), (plain, table)]))


def test_a_blank_group_in_an_array_and_in_a_text_column(smokers):
    table, blank, _, design = smokers
    X, y = design.align(table.assign(smoking=1.0 * (table["smoking"] != "never")))
    array = X.assign(packs=X["packs"].where(X["smoking"] == 1)).to_numpy()
    with pytest.warns(DesignWarning, match="not to apply"):
        model = pool().fit(array, y)
    assert_allclose(model.predict(array), IPWCoxRegressor().fit(X, y).predict(X))

    kind = pd.cut(blank["packs"], [0, 10, 20, 999], labels=["light", "medium", "heavy"])
    X, y = design.align(blank.assign(packs=kind))
    with pytest.warns(DesignWarning, match="counts as 'light'"):
        model = pool().fit(X, y)
    assert_allclose(model.coef_, IPWCoxRegressor().fit(X.fillna({"packs": "light"}), y).coef_)
    counts = model.summary(reference_levels=True).filter(like="packs", axis=0)
    assert counts[["n_cases", "n_controls"]].sum(axis=None) == X["packs"].notna().sum()


def test_other_gaps_are_imputed_only_from_those_to_whom_the_column_applies(smokers):
    _, blank, _, design = smokers
    X, y = design.align(blank)
    X["packs"] = X["packs"].mask(np.arange(len(X)) % 3 == 0)
    with pytest.warns(DesignWarning, match="not to apply"):
        model = pool().fit(X, y)
    for _, table in model._imputations(X):
        assert ((table["packs"] == 0) == (X["smoking"] == "never")).all()
    X["smoking"] = X["smoking"].mask(np.arange(len(X)) % 9 == 0)
    with pytest.warns(DesignWarning), pytest.raises(ValueError, match="rows lack both"):
        pool().fit(X, y)


@pytest.mark.parametrize(
    "model", [pool(auxiliary="smoking"), pool(IPWCoxRegressor(formula="age + packs"))], ids=repr
)
def test_a_blank_group_that_the_model_does_not_know_only_warns(smokers, model):
    _, blank, _, design = smokers
    with pytest.warns(DesignWarning, match="no term for that group"):
        model.fit(*design.align(blank))
    assert (model._imputations(None)[0][1]["packs"] > 0).all()


@pytest.mark.parametrize("shift", [0.0, -20.0])
def test_the_full_likelihood_leaves_a_blank_group_out_of_the_markers_model(smokers, shift):
    _, blank, y, design = smokers
    X = blank.assign(packs=blank["packs"][design.subjects] + shift).drop(columns="age")
    X["smoking"] = ever = (X["smoking"] != "never").to_numpy()
    with pytest.warns(DesignWarning, match="not to apply"):
        model = FullLikelihoodCox(strata="smoking").fit(X, y)
    # With a stratum of their own, the others say nothing about the marker.
    alone = FullLikelihoodCox().fit(
        X[ever][["packs"]], make_outcome(y["event"][ever], y["time"][ever])
    )
    assert_allclose(model.summary().iloc[1, :2], alone.summary().iloc[0, :2], rtol=0.02)
    never = sknccs.cumulative_incidence(full_cohort(y[~ever]), 5)["risk"].item()
    assert_allclose(model.predict_cumulative_risk(X[~ever], 5), never, rtol=0.01)


def test_a_stratum_with_no_cases_and_so_no_controls_is_no_blank_group():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(1500) % 3, "x": rng.normal(size=1500)})
    y = follow(0.5 * table["x"] - 20 * (table["site"] == 0), rng)
    with pytest.warns(DesignWarning, match="never be sampled"):
        design = sknccs.NCCSampler(1, match="site", random_state=0).fit(table, y).design_
    model = FullLikelihoodCox(strata="site").fit(table.assign(x=table["x"][design.subjects]), y)
    assert abs(model.coef_[1] - 0.5) < 3 * model.standard_errors_[1]


def closely_related(form, spread, n=2500):
    """The hazard depends on `e`, the part of x that z does not give, which has that spread."""
    rng = np.random.default_rng(0)
    z, e = rng.normal(size=(2, n))
    z = z.round().clip(-2, 2) if form == "strata" else z
    table = pd.DataFrame({"x": z + spread * e, "z": z})
    y = follow(0.6 * e, rng)
    design = sknccs.NCCSampler(2, random_state=0).fit(table, y).design_
    return np.exp(table) if form == "logs" else table, y, design


@pytest.mark.parametrize(
    ("form", "estimator"),
    [
        ("linear", IPWCoxRegressor()),
        ("linear", LangholzBorgan()),
        ("logs", IPWCoxRegressor(formula="log(x) + log(z)")),
        ("strata", IPWCoxRegressor(strata="z")),
    ],
    ids=str,
)
def test_imputing_a_closely_predicted_column_keeps_its_coefficient(form, estimator):
    table, _, design = closely_related(form, 0.02)
    X, y = design.align(table)
    model = pool(estimator, 4).fit(X.assign(x=X["x"].mask(np.arange(len(X)) % 5 < 2)), y)
    plain = estimator.fit(X, y)
    assert abs(model.coef_[0] - plain.coef_[0]) < 1.5 * plain.standard_errors_[0]
    # With x unknown, z says nothing of the hazard.
    assert np.ptp(model.predict(X[:15].assign(x=np.nan))) < 0.7


@pytest.mark.parametrize("form", ["linear", "strata", "markers"])
def test_the_full_likelihood_does_not_depend_on_how_close_the_prediction_is(form):
    found = []
    for spread in (0.2, 0.02):
        table, y, design = closely_related(form, spread, 1200)
        X = table.assign(x=table["x"][design.subjects])
        if form == "markers":  # a few people lack only z, and more lack only x
            X = X.assign(x=X["x"].mask(X.index % 10 == 0), z=X["z"][design.subjects])
            X["z"] = X["z"].mask(X.index % 30 == 1)
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            model = FullLikelihoodCox(strata="z" if form == "strata" else None).fit(X, y)
        found.append(spread * np.r_[model.coef_[0], model.standard_errors_[0]])
    assert_allclose(*found, rtol=0.03)
    assert abs(found[0][0] - 0.6) < 2.5 * found[0][1]
