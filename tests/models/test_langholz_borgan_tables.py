"""`LangholzBorgan` in scikit-learn's tools, the columns it must recognise, and its refusals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from sknccs import (
    CaseCohortSampler,
    DesignWarning,
    ExtrapolationWarning,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    combine_designs,
    full_cohort,
    gronnesby_borgan_test,
    make_outcome,
    with_weights,
)
from sknccs.datasets import load_flchain
from sknccs.metrics import weighted_concordance_index
from sknccs.outcome._read import rewrite

COHORT, OUTCOME = load_flchain()
COHORT = COHORT[["age", "sex", "log_kappa"]].assign(
    county=np.array(list("abc"))[np.arange(len(COHORT)) % 3]
)
NUMERIC = ["age", "sex", "log_kappa"]
NEW = COHORT.iloc[::400]
FOLDS = KFold(3, shuffle=True, random_state=0)


def draw(cohort=COHORT, y=OUTCOME, random_state=0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)
        return NCCSampler(2, random_state=random_state, **options).fit(cohort, y).design_


DESIGN = draw(match="sex")
X, Y = DESIGN.align(COHORT[NUMERIC])


def test_curves_equation_and_score_agree_with_the_risks():
    model = LangholzBorgan().fit(X, Y)
    risk = model.predict_cumulative_risk(NEW, 10)
    assert_allclose([1 - curve(10) for curve in model.predict_survival_function(NEW)], risk)
    assert_allclose(model.to_risk_equation([5, 10]).predict_cumulative_risk(NEW, 10), risk)
    by_then = model.predict_cumulative_risk(NEW, model.reference_time_)
    assert np.ptp(np.log(-np.log1p(-by_then)) - model.predict(NEW)) < 1e-9
    assert "matching" in model.summary().loc["sex", "note"]


def test_goodness_of_fit_can_be_tested():
    result = gronnesby_borgan_test(LangholzBorgan(), X, Y)
    assert result.df == 4
    assert 0 < result.p_value < 1


def test_two_matching_variables_as_text_renamed_or_encoded():
    table, y = draw(match=["sex", "county"]).align(COHORT)
    model = LangholzBorgan().fit(table, y)
    assert model.coef_names_[np.isnan(model.coef_)].tolist() == ["sex", "county"]
    expected = model.predict_cumulative_risk(NEW, 10)
    for change in (
        lambda t: t.rename(columns={"county": "place", "sex": "male"}),
        lambda t: pd.get_dummies(t, drop_first=True),
        lambda t: t.drop(columns=["sex", "county"]).assign(cell=t["county"] + t["sex"].astype(str)),
    ):
        other = LangholzBorgan().fit(change(table), y)
        assert_allclose(other.predict_cumulative_risk(change(NEW), 10), expected, rtol=1e-8)


@pytest.mark.parametrize("absent", [["sex", "county"], ["county"]])
def test_without_the_matching_variables_there_are_no_risks(absent):
    table, y = draw(match=["sex", "county"]).align(COHORT)
    whole = LangholzBorgan().fit(table, y)
    table = table.drop(columns=absent)
    model = LangholzBorgan().fit(table, y)
    kept = ["age", "log_kappa"]
    pd.testing.assert_frame_equal(
        model.summary().loc[kept].iloc[:, :6], whole.summary().loc[kept].iloc[:, :6]
    )
    predictor = table @ np.nan_to_num(model.coef_)
    assert_allclose(model.predict(table), predictor)
    assert_allclose(model.score(table, y), weighted_concordance_index(y, predictor))
    for ask in (model.predict_cumulative_risk, model.predict_risk_interval):
        with pytest.raises(ValueError, match="matched on 'sex', 'county'.*add them"):
            ask(table, 10)
    with pytest.raises(ValueError, match="matched on"):
        model.to_risk_equation([10])


@pytest.mark.parametrize("labels", [("a", "healthy", "abroad"), (1, 7, 9)])
def test_a_stratum_without_cases_warns_and_a_foreign_one_is_an_error(labels):
    usual, healthy, foreign = labels
    is_healthy = ~OUTCOME["event"] & (COHORT["county"] == "c")
    cohort = COHORT.assign(county=np.where(is_healthy, healthy, usual))
    design = draw(cohort, match="county")
    model = LangholzBorgan().fit(*design.align(cohort))
    new = NEW.head(2).assign(county=[usual, healthy])
    with pytest.warns(ExtrapolationWarning, match="1 rows of `X` are in a stratum that had no"):
        interval = model.predict_risk_interval(new, 10)
    assert interval.risk[0] > 0 == interval.upper[1]
    assert np.isfinite(model.predict(new)).all()
    assert_allclose(
        model.to_risk_equation([10]).predict_cumulative_risk(new[:1], 10), interval.risk[0]
    )
    with pytest.raises(ValueError, match=f"anywhere in the design.*{foreign}"):
        model.predict_cumulative_risk(new.assign(county=foreign), 10)
    with pytest.raises(ValueError, match="matched on 'county'"):
        LangholzBorgan().fit(*design.align(cohort[NUMERIC])).predict_cumulative_risk(NEW, 10)


def test_an_unseen_stratum_is_an_error_when_the_design_has_no_other():
    with pytest.raises(ValueError, match="stratum not seen in training"):
        LangholzBorgan().fit(X, Y).predict_cumulative_risk(NEW.assign(sex=2), 10)


@pytest.mark.parametrize("scaled", [False, True])
def test_folds_of_fine_strata_are_scored_and_their_risks_doubted(scaled):
    cohort = COHORT.assign(county=np.arange(len(COHORT)) % 400)
    table, y = draw(cohort, match="county").align(cohort)
    model = make_pipeline(StandardScaler() if scaled else None, LangholzBorgan())
    assert cross_validate(model, table, y, cv=FOLDS, error_score="raise")["test_score"].min() > 0.6
    train, test = next(FOLDS.split(table))
    assert not table["county"].iloc[test].isin(table["county"].iloc[train]).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        with pytest.warns(DesignWarning, match="handful of rows"):
            model.fit(table.iloc[train], y[train]).predict_cumulative_risk(table.iloc[test], 10)


@pytest.mark.parametrize("continuous", [False, True])
def test_functions_of_a_caliper_variable_are_found_without_names(continuous):
    age = COHORT["age"] + continuous * np.random.default_rng(0).random(len(COHORT))
    cohort = COHORT.assign(age=age)
    table, y = draw(cohort, match="sex", caliper={"age": 2}).align(cohort)
    age, others = table[["age"]].to_numpy(), table[["sex", "log_kappa"]].to_numpy()
    for made in (
        1990 - age / 10,
        np.c_[age, (age - 70) ** 2],
        np.c_[age > 65, age > 80],
        np.c_[age, age * others[:, :1]],
        SplineTransformer(n_knots=3, include_bias=False).fit_transform(age),
    ):
        matrix = np.c_[others, made]
        model, weighted = LangholzBorgan().fit(matrix, y), IPWCoxRegressor(strata=0).fit(matrix, y)
        assert_allclose(model.coef_[2:], weighted.coef_[2:], rtol=1e-7)
        assert model.summary()["note"].iloc[1] == ""
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model.predict_cumulative_risk(matrix, 10)


def test_a_missing_caliper_variable_warns_at_prediction():
    table, y = draw(caliper={"age": 2}).align(COHORT[["sex", "log_kappa"]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = LangholzBorgan().fit(table, y)
    with pytest.warns(DesignWarning, match="caliper on 'age', which was not found"):
        model.predict_cumulative_risk(table, 10)
    with warnings.catch_warnings(action="error"):
        model.predict_risk_interval(table, 10)  # one fit says so once


def from_indicator():
    sampled = COHORT.index.isin(DESIGN.subjects)
    return NCCDesign.from_indicator(COHORT, OUTCOME, sampled, n_controls=2, match="sex")


def from_unlinked():
    return NCCDesign.from_unlinked(X, OUTCOME[X.index], COHORT, OUTCOME, n_controls=2, match="sex")


@pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda: CaseCohortSampler(500).fit(COHORT, OUTCOME).design_, "case-cohort design"),
        (lambda: combine_designs([DESIGN, draw(random_state=1)]), "combine_designs"),
        (lambda: DESIGN.with_outcome(load_flchain("any")[1]), "reused for another outcome"),
        (DESIGN.controls_only, "controls_only"),
        (from_indicator, "from_indicator"),
        (from_unlinked, "from_unlinked"),
        (lambda: draw(y=load_flchain("competing")[1]), r"causes \[1, 2\]"),
    ],
)
def test_designs_that_it_cannot_use_are_refused_by_name(design, message):
    with pytest.raises(ValueError, match=message):
        LangholzBorgan().fit(*design().align(COHORT[NUMERIC]))


PLAIN = make_outcome(Y["event"], Y["time"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (PLAIN, "plain outcome"),
        (full_cohort(PLAIN), "full_cohort"),
        (with_weights(PLAIN, Y["weight"]), "with_weights"),
        (rewrite(Y, event=Y["event"] | (Y["time"] < 3)), "edited.*no set was drawn"),
        (rewrite(Y, time=Y["time"] * 12), "edited.*no set was drawn"),
        (rewrite(Y, time=Y["time"] / 2), "edited.*no set was drawn"),
        (rewrite(Y, weight=1.0), "weights in `y` were edited"),
        (rewrite(Y, event=False), "no events"),
        (None, "requires y"),
    ],
)
def test_outcomes_that_it_cannot_use_are_refused_by_name(y, message):
    with pytest.raises(ValueError, match=message):
        LangholzBorgan().fit(X, y)


def test_events_of_a_cause_without_sets_are_refused():
    table, y = draw(y=load_flchain("competing")[1], cause=1).align(COHORT[NUMERIC])
    with pytest.raises(ValueError, match="cause 2, for which no matched set"):
        LangholzBorgan().fit(table, rewrite(y, cause=np.minimum(y["cause"], 1)))


def test_other_refusals():
    model, twice = LangholzBorgan(), np.r_[0, np.arange(len(X))]
    with pytest.raises(ValueError, match="repeated rows"):
        model.fit(X.iloc[twice], Y[twice])
    with pytest.raises(ValueError, match="takes no `sample_weight`"):
        model.fit(X, Y, sample_weight=np.ones(len(X)))
    with pytest.raises(ValueError, match="`strata` must be one of"):
        LangholzBorgan(strata="sex").fit(X, Y)
    with pytest.raises(ValueError, match="another order"):
        model.fit(X[::-1], Y)
    with pytest.raises(ValueError, match="collinear"):
        model.fit(X.assign(months=12 * X["age"]), Y)
    with pytest.raises(ValueError, match="'one': constant"):
        model.fit(X.assign(one=1.0), Y)
    with pytest.raises(ValueError, match="'ill' runs to infinity"):
        model.fit(X.assign(ill=Y["event"]), Y)
    sets = DESIGN.sets
    lonely = X.index.isin(sets["subject"][sets["is_case"]])
    lonely &= ~X.index.isin(sets["subject"][~sets["is_case"]])
    with pytest.raises(ValueError, match="has a control of its own set"):
        model.fit(X[lonely], Y[lonely])
