"""`IPWCoxRegressorCV`, `unpenalized`, and the lasso in matched sets."""

import json
from itertools import combinations
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import sknccs
from sknccs import DesignKFold, IPWCoxRegressor, IPWCoxRegressorCV, LangholzBorgan, NCCSampler
from sknccs.metrics import make_log_likelihood_scorer
from sknccs.plotting import PenaltyPathDisplay

R = json.loads((Path(__file__).parents[1] / "reference" / "glmnet.json").read_text())
RNG = np.random.default_rng(0)
COHORT = pd.DataFrame(RNG.normal(size=(2000, 12)) * np.arange(1, 13)).add_prefix("m")
COHORT = COHORT.assign(age=RNG.uniform(50, 70, 2000), sex=RNG.choice(["F", "M"], 2000))
TIME = RNG.exponential(
    120 * np.exp(-0.6 * COHORT["m0"] + 0.2 * COHORT["m1"] + 3 - COHORT["age"] / 20)
)
OUTCOME = sknccs.make_outcome(TIME < 10, np.minimum(TIME, 10))
DESIGN = NCCSampler(2, match="sex", random_state=0).fit(COHORT, OUTCOME).design_
X, Y = DESIGN.align(COHORT)
TUNED = IPWCoxRegressorCV(alphas=12, unpenalized=["age", "sex"], cv=3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lasso", {}),
        ("ridge", {"l1_ratio": 0, "unpenalized": [0, 1]}),
        ("stratified", {"l1_ratio": 0.5, "unpenalized": [0, 1], "strata": 20}),
    ],
)
def test_the_path_is_glmnets(name, options):
    stratified = "strata" in options
    y = sknccs.make_outcome(R["event"], R["time"], R["entry"] if stratified else None)
    table = np.c_[R["x"], R["site"]] if stratified else np.array(R["x"])
    model = IPWCoxRegressorCV(alphas=R["alphas"], cv=2, **options)
    model.fit(table, sknccs.with_weights(y, R["weight"]))
    assert_allclose(model.coef_path_[:, :20], R[name], atol=1e-5)


def test_the_tuned_model_is_the_plain_one_on_scaled_columns():
    model = clone(TUNED).set_params(l1_ratio=0.5).fit(X, Y)
    markers = X.filter(like="m")
    sd = np.sqrt(np.diag(np.cov(markers.T, aweights=Y["weight"], ddof=0)))
    scaled = X.assign(**(markers / sd))
    plain = IPWCoxRegressor(
        alpha=model.alpha_ * Y["weight"].sum(), l1_ratio=0.5, unpenalized=["age", "sex"]
    ).fit(scaled, Y)
    assert_allclose(
        model.predict_cumulative_risk(X, 8), plain.predict_cumulative_risk(scaled, 8), 1e-6
    )
    assert (model.coef_path_[0] != 0).tolist() == [False] * 12 + [True] * 2
    just_below = clone(model).set_params(alphas=[0.999 * model.alphas_[0]]).fit(X, Y)
    assert np.count_nonzero(just_below.coef_) == 3


@pytest.mark.parametrize("formula", [None, "m0 + m1 + m2 + offset(age / 20)"])
def test_the_scores_are_those_of_a_loop_over_folds_and_the_rules_follow_them(formula):
    model = clone(TUNED).set_params(formula=formula).fit(X, Y)
    null, third = (
        cross_val_score(
            clone(model).set_params(alphas=[alpha], cv=2),
            X,
            Y,
            cv=DesignKFold(3),
            scoring=make_log_likelihood_scorer(),
        )
        for alpha in (1e3, model.alphas_[2])
    )
    assert_allclose(model.cv_scores_[2], third - null, atol=1e-6)
    mean, error = model.cv_scores_.mean(axis=1), pd.DataFrame(model.cv_scores_).sem(axis=1)
    assert model.alpha_ == model.alphas_[mean.argmax()]
    within = model.alphas_[mean >= mean.max() - error[mean.argmax()]]
    assert model.set_params(rule="1se").fit(X, Y).alpha_ == within.max()


def test_workers_and_the_size_of_the_weights_change_nothing():
    expected = clone(TUNED).fit(X, Y)
    with joblib.parallel_config("threading"):
        model = clone(TUNED).set_params(n_jobs=2).fit(X, Y, sample_weight=np.full(len(Y), 1e-3))
    assert_allclose(model.alphas_, expected.alphas_)
    assert_allclose(model.coef_path_, expected.coef_path_, atol=1e-6)


def test_a_best_penalty_at_the_end_of_the_path_warns():
    table = np.random.default_rng(0).normal(size=(200, 120))
    y = sknccs.full_cohort(sknccs.make_outcome(np.ones(200), np.exp(table[:, 0] + table[:, 1])))
    with pytest.warns(sknccs.SknccsWarning, match="smallest that was tried"):
        IPWCoxRegressorCV(alphas=4, cv=2).fit(table, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alphas": [0.1, 0]}, "above 0"),
        ({"alphas": 0.1}, "number of penalties or a list"),
        ({"rule": "min"}, "`rule` must be one of"),
        ({"unpenalized": list(X)}, "no penalty to choose"),
        ({"unpenalized": ["Age"]}, "`unpenalized`.*'Age'"),
        ({"l1_ratio": 2}, "`l1_ratio`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        clone(TUNED).set_params(**options).fit(X, Y)


@pytest.mark.parametrize("kind", [IPWCoxRegressor, LangholzBorgan])
def test_every_column_but_the_unpenalized_is_penalised_whoever_adds_it(kind):
    table = X.drop(columns="sex").assign(m3=X["m3"].mask(np.arange(len(X)) % 9 == 0))
    model = kind(alpha=1e6, l1_ratio=1, unpenalized="age")
    steps = make_pipeline(SimpleImputer(add_indicator=True), model).set_output(transform="pandas")
    steps.fit(table, Y)
    assert model.coef_names_[model.coef_ != 0].tolist() == ["age"]
    assert_allclose(model.coef_.sum(), kind().fit(X[["age"]], Y).coef_[0])
    model.set_params(formula="spline(age) + age:m0").fit(X, Y)
    assert (model.coef_[:4] != 0).tolist() == [True, True, True, False]


def slow_conditional_score(sets, table, coef):
    score = 0
    for _, members in sets.groupby("set"):
        x, is_case = table.loc[members["subject"]].to_numpy(), members["is_case"].to_numpy()
        totals = np.array([sum(subset) for subset in combinations(x, is_case.sum())])
        score += x[is_case].sum(axis=0) - softmax(totals @ coef) @ totals
    return score


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("p", "l1_ratio"), [(10, 1), (250, 0.7), (250, 0)])
def test_the_penalised_conditional_fit_meets_its_optimality_conditions(p, l1_ratio, tied):
    sets = DESIGN.sets[["set", "subject", "is_case"]].drop_duplicates("subject")
    sets = sets[sets.groupby("set")["is_case"].transform("any")]
    sets["set"] = np.where(sets["set"] % 2 * tied, -(sets["set"] // 6), sets["set"] + 1)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, p))).add_prefix("noise")
    table, y = sknccs.NCCDesign.from_matched(sets.sort_values(["set", "is_case"])).align(
        COHORT[["age", "m0"]].join(noise)
    )
    for alpha in (20, 5):
        coef = LangholzBorgan(alpha=alpha, l1_ratio=l1_ratio, unpenalized=0).fit(table, y).coef_
        strength = alpha * np.r_[0, np.ones(p + 1)]
        slope = slow_conditional_score(sets, table, coef) - strength * (1 - l1_ratio) * coef
        lasso, kept = strength * l1_ratio, coef != 0
        assert kept[:2].all() and kept.all() == (l1_ratio == 0)
        assert_allclose(slope[kept], (lasso * np.sign(coef))[kept], atol=1e-4)
        assert (np.abs(slope) <= lasso + 1e-4).all()


def test_a_conditional_lasso_gives_risks_under_a_caliper_but_no_intervals():
    table, y = NCCSampler(2, caliper={"age": 2}, random_state=0).fit_resample(COHORT, OUTCOME)
    plain = LangholzBorgan().fit(table, y)
    model = LangholzBorgan(alpha=1e-6, l1_ratio=1, unpenalized="age").fit(table, y)
    assert_allclose(*(m.predict_cumulative_risk(table, 8) for m in (model, plain)), rtol=1e-5)
    assert np.isnan(model.standard_errors_).all()
    with pytest.raises(ValueError, match="penalised fit"):
        model.predict_risk_interval(table, 8)


def test_the_display_draws_the_penalised_columns_per_sd():
    model = clone(TUNED).fit(X, Y)
    display = PenaltyPathDisplay.from_estimator(make_pipeline(model), n_labels=2)
    assert [line.get_label() for line in display.lines_[:2]] == ["m0", "m1"]
    assert len(display.lines_) == 12
    sd = np.sqrt(np.cov(X["m1"], aweights=Y["weight"], ddof=0))
    assert_allclose(display.lines_[1].get_ydata(), model.coef_path_[:, 1] * sd)
    assert_array_equal(display.score_line_.get_ydata(), model.cv_scores_.mean(axis=1))
    with pytest.raises(TypeError, match="two matplotlib Axes"):
        display.plot(display.ax_[0])
    with pytest.raises(TypeError, match="must be an `IPWCoxRegressorCV`"):
        PenaltyPathDisplay.from_estimator(IPWCoxRegressor().fit(X, Y))
    plt.close("all")
