"""`MultipleImputation` against Rubin's rules by hand, a plain Gibbs sampler, smcfcs and truth."""

import json
import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sknccs
from sknccs import CaseCohortCox, IPWCoxRegressor, LangholzBorgan, MultipleImputation, make_outcome
from sknccs.models._covariate_model.distribution import LogitTerms, Moments
from sknccs.models._imputation.multiple_imputation import Analysis
from tests.design import every_design

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")


def cohort(n=2500, product=0.0):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)})
    table["bmi"] = 0.4 * table["age"] + rng.normal(size=n)
    table["smoking"] = rng.choice(["current", "former", "never"], n)
    table["waist"] = table["bmi"] + 0.3 * rng.normal(size=n)
    predictor = table.eval("0.5 * age + 0.6 * bmi + @product * age * bmi")
    onset = rng.exponential(150 * np.exp(-predictor - 0.5 * (table["smoking"] == "current")))
    y = make_outcome(onset < 10, np.minimum(onset, 10))
    return table, y, sknccs.NCCSampler(2, match="sex", random_state=0).fit(table, y).design_


def blank(table, y, columns=("bmi", "smoking"), seed=1):
    """A fifth of the cases, and more of the others, lack each of the columns."""
    rng, chance = np.random.default_rng(seed), np.where(y["event"], 0.2, 0.35)
    return table.assign(**{c: table[c].mask(rng.random(len(y)) < chance) for c in columns})


def pool(estimator=None, n_imputations=3, **options):
    estimator = IPWCoxRegressor() if estimator is None else estimator
    return MultipleImputation(estimator, n_imputations=n_imputations, random_state=0, **options)


@pytest.fixture(scope="module")
def study():
    """The sample's complete table, the same with gaps, its outcome, and the design."""
    table, _, design = cohort()
    complete, y = design.align(table.drop(columns="waist"))
    return complete, blank(complete, y), y, design


@pytest.fixture
def completed(monkeypatch):
    """Collects each table that the estimator is fitted to; the imputations come last."""
    tables, fit = [], Analysis.fit

    def recording(self, donor):
        tables.append(self.gaps.filled(donor))
        return fit(self, donor)

    monkeypatch.setattr(Analysis, "fit", recording)
    return tables


def by_rubins_rules(estimates, variances):
    """The pooled estimates, their errors and Rubin's t distribution."""
    m = len(estimates)
    within, between = np.mean(variances, axis=0), (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    freedom = (m - 1) * (1 + within / between) ** 2
    return np.mean(estimates, axis=0), np.sqrt(within + between), stats.t(freedom), within


@pytest.mark.parametrize("estimator", [IPWCoxRegressor(strata="sex"), LangholzBorgan()], ids=repr)
def test_pooling_is_rubins(study, completed, estimator):
    complete, X, y, _ = study
    model = pool(estimator, 4).fit(X, y)
    fits = [clone(estimator).fit(table, y) for table in completed[-4:]]
    coef, error, t, within = by_rubins_rules(
        [fit.coef_ for fit in fits], [fit.standard_errors_**2 for fit in fits]
    )
    table, freedom = model.summary(0.9), t.args[0]
    assert_allclose(table[["coefficient", "standard_error"]].T, [coef, error])
    assert_allclose(table["upper"], np.exp(coef + t.ppf(0.95) * error))
    assert_allclose(table["p_value"], 2 * t.sf(np.abs(coef / error)), rtol=1e-6)
    ratio = error**2 / within - 1
    assert_allclose(table["missing_information"], (ratio + 2 / (freedom + 3)) / (ratio + 1), 1e-5)
    assert model.test_terms()["p_value"]["bmi"] == pytest.approx(table["p_value"]["bmi"])
    ratios = model.hazard_ratio({"bmi": [1.0]}, {"bmi": 0.0}, confidence=0.9)
    assert_allclose(ratios.iloc[0], table.loc["bmi", list(ratios)].astype(float))

    people = complete[:6]
    logs = np.log(-np.log1p(-np.array([fit.predict_risk_interval(people, [4, 9]) for fit in fits])))
    variances = ((logs[:, 2] - logs[:, 0]) / stats.norm.ppf(0.975)) ** 2
    mean, error, t, _ = by_rubins_rules(logs[:, 0], variances)
    expected = -np.expm1(-np.exp([mean + sign * t.ppf(0.975) * error for sign in (0, -1, 1)]))
    assert_allclose(model.predict_risk_interval(people, [4, 9]), expected, rtol=1e-6)
    equation = model.to_risk_equation([4, 9])
    assert_allclose(equation.predict_cumulative_risk(people, [4, 9]), expected[0], rtol=1e-6)


def test_the_joint_test_is_that_of_li_raghunathan_and_rubin(study, completed):
    _, X, y, _ = study
    found = pool(n_imputations=4).fit(X, y).test_terms().loc["smoking"]
    fits = [IPWCoxRegressor().fit(table, y) for table in completed[-4:]]
    coef = np.array([fit.coef_[-2:] for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.covariance_[-2:, -2:] for fit in fits], axis=0))
    ratio = 1.25 * np.trace(np.cov(coef.T) @ inverse) / 2
    f = coef.mean(axis=0) @ inverse @ coef.mean(axis=0) / (2 * (1 + ratio))
    expected = stats.f.sf(f, 2, 4 + 2 * (1 + (1 - 2 / 6) / ratio) ** 2)
    assert_allclose(found, [2 * f, 2, expected])


def test_with_nothing_missing_it_is_the_estimator(study):
    complete, _, y, _ = study
    model, plain = pool().fit(complete, y), IPWCoxRegressor().fit(complete, y)
    pd.testing.assert_frame_equal(model.summary()[list(plain.summary())], plain.summary())
    assert (model.summary()["missing_information"] == 0).all()
    assert_allclose(*(m.predict_risk_interval(complete[:5], 5) for m in (model, plain)))


@pytest.mark.parametrize("kind", [IPWCoxRegressor, LangholzBorgan])
def test_imputations_agree_with_an_interaction(kind):
    table, _, design = cohort(12_000, product=-0.5)
    complete, y = design.align(table[["age", "sex", "bmi"]])
    estimator = kind(formula="age * bmi")
    X = complete.assign(bmi=complete["bmi"].mask(np.arange(len(y)) % 2 == 0))
    # Imputations that ignored the product would lose about half of its coefficient.
    found = pool(estimator, 5).fit(X, y).summary()[:3]
    assert (found["standard_error"] < 0.1).all()
    assert (np.abs(found["coefficient"] - [0.5, 0.6, -0.5]) < 3 * found["standard_error"]).all()


def test_knots_are_the_same_in_all_imputations(study):
    complete, X, y, _ = study
    model = pool(IPWCoxRegressor(formula="spline(bmi) + quantiles(bmi * age, 3)")).fit(X, y)
    for fit in model._fits:
        assert_array_equal(fit._matrix(complete), model._matrix(complete))
    assert model.test_terms()["df"].tolist() == [3, 2, 2, 1]


def test_an_auxiliary_column_informs_the_imputations_and_is_no_covariate(completed):
    table, _, design = cohort()
    complete, y = design.align(table[["waist", "age", "bmi"]])
    X = blank(complete, y, ["bmi"])
    model = pool(auxiliary="waist").fit(X, y)
    gaps = X["bmi"].isna()
    assert np.corrcoef(completed[-1]["bmi"][gaps], complete["bmi"][gaps])[0, 1] > 0.85
    assert model.coef_names_.tolist() == ["age", "bmi"]
    assert_allclose(model.predict(table[["age", "bmi"]]), model.predict(table))
    by_position = pool(auxiliary=0).fit(X.to_numpy(), y)
    assert_allclose(by_position.predict(complete.to_numpy()), model.predict(complete))


@settings(max_examples=3)
@given(st.integers(0, 99), st.sampled_from(["Float64", "float32"]), st.booleans())
def test_any_pattern_keeps_observed_values_and_types(study, seed, dtype, as_category):
    complete, _, y, _ = study
    kinds = {"bmi": dtype, "smoking": "category" if as_category else "string"}
    X = blank(complete.astype(kinds), y, ["age", "bmi", "smoking"], seed)
    before, model = X.copy(), pool(n_imputations=2).fit(X, y)
    pd.testing.assert_frame_equal(X, before)
    plain = IPWCoxRegressor().fit(complete, y)
    assert model.coef_names_.tolist() == plain.coef_names_.tolist()
    assert (np.abs(model.coef_ - plain.coef_) < 3 * model.standard_errors_).all()
    counts = model.summary(reference_levels=True).filter(like="smoking", axis=0)
    assert counts[["n_cases", "n_controls"]].sum(axis=None) == X["smoking"].notna().sum()


def test_a_category_with_many_levels_gets_the_same_information_either_way(monkeypatch):
    rng = np.random.default_rng(0)
    feature = np.r_[np.tile(np.arange(3), 14), 3, 4]
    function = np.r_[np.repeat(np.arange(14), 3), 5, 0]
    terms = LogitTerms(
        rng.normal(size=(14, 15)), function, rng.normal(size=(5, 40))[feature], feature
    )
    probability, weight = rng.dirichlet(np.ones(15), 40).T, rng.normal(size=40)
    statistics = np.stack([terms.totals(np.tile(node, (40, 1)).T) for node in np.eye(15)])
    centered = statistics - np.einsum("gi,gpi->pi", probability, statistics)
    slow = np.einsum("i,gi,gpi,gqi->pq", weight, probability, centered, centered)
    for few in (12, 99):
        monkeypatch.setattr("sknccs.models._covariate_model.distribution._FEW_FUNCTIONS", few)
        assert_allclose(Moments(terms, probability).covariance(weight), slow, atol=1e-9)


def test_a_category_with_many_levels_follows_its_predictors(study, completed):
    complete, _, y, _ = study
    noisy = complete["age"] + 0.5 * np.random.default_rng(1).normal(size=len(y))
    X = blank(complete[["age"]].assign(band=pd.qcut(noisy, 16)), y, ["band"])
    pool(n_imputations=2).fit(X, y)
    codes, gaps = completed[-1]["band"].cat.codes, X["band"].isna()
    assert abs(codes[gaps].corr(X["age"]) - codes[~gaps].corr(X["age"])) < 0.05


def test_a_person_in_several_sets_gets_one_value(completed):
    table, y, design = cohort(1000)
    members = design.sets[["set", "subject"]].join(blank(table, y), on="subject")
    X, y = design.align(members.drop(columns="waist"), subject="subject", set_column="set")
    pool(LangholzBorgan(), 2).fit(X, y)
    values = completed[-1][["bmi", "smoking"]].groupby(y["subject"])
    assert (X["bmi"].isna().groupby(y["subject"]).sum() > 1).any()
    assert (values.nunique() == 1).all(axis=None)


@pytest.mark.parametrize(
    "name", sorted(set(every_design.designs()) - {"matched_only", "combined_no_outcome"})
)
def test_every_design_with_weights(name):
    table = every_design.cohort()[["marker", "age"]]
    table = pd.concat([table, table.rename(index="new-{}".format)])
    design, lacks = every_design.designs()[name], np.arange(len(table)) % 12 == 0
    model = pool(n_imputations=2).fit(*design.align(table.assign(age=table["age"].mask(lacks))))
    plain = IPWCoxRegressor().fit(*design.align(table))
    assert (np.abs(model.coef_ - plain.coef_) < plain.standard_errors_).all()


def test_the_seed_fixes_the_result_for_any_n_jobs(study):
    complete, X, y, _ = study
    model = pool().fit(X, y)
    with joblib.parallel_config("threading"):
        other = clone(model).set_params(n_jobs=2).fit(X, y)
    assert_array_equal(other.covariance_, model.covariance_)
    assert not np.allclose(clone(model).set_params(random_state=1).fit(X, y).coef_, model.coef_)
    stored = pickle.loads(pickle.dumps(model))
    assert_array_equal(*(m.predict_risk_interval(complete[:3], 5) for m in (model, stored)))


def test_in_a_pipeline_and_a_search(study):
    complete, X, y, _ = study
    X, people = X[["age", "bmi"]], complete[["age", "bmi"]]
    pipeline = make_pipeline(StandardScaler(), pool()).fit(X, y)
    assert_allclose(*(m.predict_cumulative_risk(people, 5) for m in (pipeline, pool().fit(X, y))))
    search = GridSearchCV(pool(n_imputations=2), {"estimator__alpha": [1.0, 1e4]}, cv=2)
    assert search.fit(X, y).best_score_ > 0.6
    report = sknccs.incremental_value(["age"], pool(None, 2), X, y, time=5, cv=2, n_resamples=0)
    assert report.to_frame()["difference"]["c_index"] > 0


@pytest.fixture(scope="module")
def fitted(study):
    return pool(IPWCoxRegressor(strata="sex")).fit(*study[1:3])


@pytest.mark.parametrize("columns", [["bmi"], ["age"], ["smoking"], ["age", "bmi"]], ids=str)
def test_a_row_with_gaps_gets_the_mean_risk_of_people_like_it(fitted, columns):
    rng, n = np.random.default_rng(0), 20_000
    # In the cohort, age is N(0, 1) and bmi is N(0.4 age, 1).
    person = {"age": 1.0, "sex": "f", "bmi": 1.0, "smoking": "never"}
    age = rng.normal(size=n) if len(columns) > 1 else rng.normal(0.4 / 1.16, 1.16**-0.5, n)
    age = age if "age" in columns else 1.0
    smoking = rng.choice(["current", "former", "never"], n)
    drawn = {"age": age, "bmi": 0.4 * age + rng.normal(size=n), "smoking": smoking}
    alike = pd.DataFrame(person | {name: drawn[name] for name in columns})
    row = pd.DataFrame([person | dict.fromkeys(columns, np.nan)])
    risk = fitted.predict_cumulative_risk(row, [5, 10])
    assert_allclose(risk[0], fitted.predict_cumulative_risk(alike, [5, 10]).mean(axis=0), rtol=0.1)
    interval = fitted.predict_risk_interval(row, [5, 10])
    assert_allclose(interval.risk, risk)
    assert (interval.lower < risk).all() and (risk < interval.upper).all()
    assert fitted.predict_survival_function(row)[0](5) == pytest.approx(1 - risk[0, 0])


def test_a_prediction_does_not_depend_on_the_other_rows(study, fitted):
    complete, X, _, _ = study
    before, score = X.copy(), fitted.predict(X)
    pd.testing.assert_frame_equal(X, before)
    assert_allclose(fitted.predict(X[::-7]), score[::-7])
    assert_allclose(fitted.predict(X.astype({"smoking": "category"})[X.columns[::-1]]), score)
    whole = X.notna().all(axis=1).to_numpy()
    assert_allclose(fitted.predict(complete)[whole], score[whole])
    with pytest.warns(sknccs.SknccsWarning, match="no value at all in 'bmi'"):
        fitted.predict(X.assign(bmi=np.nan))
    with pytest.raises(ValueError, match="never in a column that defines strata"):
        fitted.predict(X.assign(sex=X["sex"].mask(X["bmi"].isna())))


@pytest.mark.parametrize("kind", [IPWCoxRegressor, LangholzBorgan])
def test_an_offset_informs_the_imputations_and_keeps_its_coefficient(study, completed, kind):
    complete, X, y, _ = study
    model = pool(kind(formula="age + offset(2 * bmi)"), 2).fit(X, y)
    assert (model.coef_[1], model.standard_errors_[1]) == (1, 0)
    assert np.isfinite(model.summary()["upper"]["age"])
    assert np.isfinite(model.predict_risk_interval(complete[:3], 5)).all()
    # The offset is far stronger than the true effect, so imputed cases lie above the real ones.
    cases = y["event"] & X["bmi"].isna()
    assert completed[-1]["bmi"][cases].mean() > complete["bmi"][cases].mean() + 0.3
    assert pool(kind(formula="offset(bmi)"), 2).fit(X, y).coef_[0] == 1


def test_replicates_keep_the_allowance_for_a_small_study():
    table, _, design = cohort(700)
    X, y = design.align(np.exp(table[["bmi"]]))
    plain, pooled = (
        sknccs.perturb(model, X, y, n_resamples=6, random_state=0).replicates
        for model in (IPWCoxRegressor(), pool(n_imputations=2))
    )
    assert_allclose(pooled, plain)


@pytest.mark.parametrize("options", [{"formula": "age + bmi"}, {"strata": -1}], ids=str)
def test_columns_are_added_to_the_estimator_inside(options):
    table, _, design = cohort(1500)
    X, y = design.align(table[["waist", "age", "bmi", "sex"]])
    estimator = IPWCoxRegressor(**options)
    pooled = sknccs.gronnesby_borgan_test(pool(estimator, 2, auxiliary=0), X, y)
    plain = sknccs.gronnesby_borgan_test(estimator, X.drop(columns="waist"), y)
    assert pooled.statistic == pytest.approx(plain.statistic)


def test_the_estimators_warnings_come_once(study):
    _, X, y, _ = study
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pool(LangholzBorgan(strata=None)).fit(X, y)
    assert ["pools their baselines" in str(each.message) for each in caught] == [True]


def test_the_error_for_nan_gives_both_ways_out(study):
    with pytest.raises(ValueError, match=r"drop_unmeasured.*MultipleImputation"):
        IPWCoxRegressor().fit(*study[1:3])


def test_refusals(study):
    complete, X, y, design = study
    with pytest.raises(TypeError, match="`formula`, in place of a pipeline"):
        pool(make_pipeline(StandardScaler(), IPWCoxRegressor())).fit(X, y)
    with pytest.raises(ValueError, match="`n_imputations` must be a whole number of at least 2"):
        pool(n_imputations=1).fit(X, y)
    with pytest.raises(ValueError, match="`strata` must be known for everyone"):
        pool(IPWCoxRegressor(strata="smoking")).fit(X, y)
    with pytest.raises(ValueError, match=r"matching must be known for everyone.*'sex'"):
        pool(LangholzBorgan()).fit(blank(complete, y, ["sex"]), y)
    with pytest.raises(ValueError, match="Only 0 rows with the event have 'bmi'"):
        pool().fit(X.assign(bmi=X["bmi"].mask(y["event"])), y)
    table, outcome, _ = cohort()
    bare = sknccs.NCCDesign.from_matched(design.sets)
    with pytest.raises(ValueError, match=r"from_matched.*have in common"):
        pool(LangholzBorgan()).fit(*bare.align(blank(table, outcome)))
    causes = make_outcome(outcome["event"] * (1 + (table["sex"] == "m")), outcome["time"])
    sample = design.with_outcome(causes).align(blank(table, outcome))
    with pytest.raises(ValueError, match="each cause in turn"):
        pool().fit(*sample)
    with pytest.raises(TypeError, match="MultipleImputation"):
        sknccs.CompetingRisks(pool()).fit(*sample)


def test_gaps_that_a_person_s_other_rows_fill_need_no_draw_under_an_interaction():
    table, _, design = cohort()
    members = design.sets[["set", "subject"]].join(table[["age", "bmi"]], on="subject")
    recorded_once = members.assign(bmi=members["bmi"].mask(members["subject"].duplicated()))
    assert recorded_once["bmi"].isna().any()
    model, keys = LangholzBorgan(formula="age * bmi"), {"subject": "subject", "set_column": "set"}
    pooled = pool(model, 2).fit(*design.align(recorded_once, **keys))
    assert_allclose(pooled.coef_, model.fit(*design.align(members, **keys)).coef_)


def smcfcs(folder, name):
    """Its coefficients, standard errors and Monte Carlo errors, for x and z."""
    answers = json.loads((folder / "missing.json").read_text())[name]
    return (np.array(list(answers[key].values())) for key in ("coef", "se", "mc_se"))


def test_a_case_cohort_study_agrees_with_smcfcs(shared_reference):
    table = pd.read_csv(shared_reference / "missing_cc.csv", index_col="id")
    design = sknccs.CaseCohortDesign.from_indicator(
        table, make_outcome(table["d"], table["t"]), table["in.subco"] == 1, cohort_size=10_000
    )
    model = pool(CaseCohortCox(), 30).fit(*design.align(table[["x", "z"]]))
    coef, error, monte_carlo = smcfcs(shared_reference, "cc")
    assert (np.abs(model.coef_ - coef) < 3 * monte_carlo).all()
    assert_allclose(model.standard_errors_, error, rtol=0.2)


def slow_chain(sets, n_rounds):
    """Each round's coefficients from a Gibbs sampler for a binary x in pairs, the case first."""
    rng, gaps = np.random.default_rng(0), sets["x"].isna().to_numpy()
    x, z, time, event = sets[["x", "z", "t", "d"]].fillna(0).to_numpy().T
    at_risk, n_at_risk = time[:, None] >= time[::2], sets["numrisk"].to_numpy()[::2]
    weight, known = np.where(event, event.sum() / 10_000, 1.0), np.c_[np.ones(len(z)), z]

    def logistic(X, y, weight, estimate):
        for _ in range(3):
            p = 1 / (1 + np.exp(-X @ estimate))
            variance = np.linalg.inv((X.T * weight * p * (1 - p)) @ X)
            estimate = estimate + variance @ X.T @ (weight * (y - p))
        return estimate, estimate + np.linalg.cholesky(variance) @ rng.normal(size=2)

    coef, slopes, chain = np.zeros(2), np.zeros(2), []
    for _ in range(n_rounds):
        X = np.c_[x, z]
        coef, b = logistic(X[::2] - X[1::2], 1, 1, coef)
        slopes, a = logistic(known, x, weight, slopes)
        hazard = at_risk @ (1 / (n_at_risk * np.exp(X @ b).reshape(-1, 2).mean(axis=1)))
        logit = known @ a + event * b[0] - hazard * np.exp(b[1] * z) * np.expm1(b[0])
        x = np.where(gaps, rng.logistic(size=len(x)) < logit, x)
        chain.append(coef)
    return np.array(chain)


@pytest.fixture(scope="module")
def imputed_sets(shared_reference):
    """smcfcs's matched sets, and the pooled fit to them."""
    sets = pd.read_csv(shared_reference / "missing_ncc.csv")
    people = sets.drop_duplicates("id").set_index("id")
    columns = {"set_column": "setno", "subject_column": "id", "case_column": "case"}
    design = sknccs.NCCDesign.from_sets(
        people, make_outcome(people["d"], people["t"]), sets, n_at_risk_column="numrisk", **columns
    )
    return sets, pool(LangholzBorgan(), 30).fit(*design.align(people[["x", "z"]]))


def test_matched_sets_agree_with_a_plain_gibbs_sampler(imputed_sets, shared_reference):
    sets, model = imputed_sets
    _, error, monte_carlo = smcfcs(shared_reference, "ncc")
    assert_allclose(model.standard_errors_, error, rtol=0.2)
    chain = slow_chain(sets.sort_values(["setno", "case"], ascending=[True, False]), 600)[20:]
    assert (np.abs(model.coef_ - chain.mean(axis=0)) < 3 * monte_carlo).all()


@pytest.mark.xfail(reason="a known shortfall, whose figures are in docs/evidence.md", strict=True)
def test_matched_sets_agree_with_smcfcs(imputed_sets, shared_reference):
    coef, _, monte_carlo = smcfcs(shared_reference, "ncc")
    assert (np.abs(imputed_sets[1].coef_ - coef) < 3 * monte_carlo).all()


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_small_strata_warn_only_if_their_members_are_alike(shared):
    table, y, _ = cohort()
    table["family"] = np.arange(len(table)) // 5
    table["bmi"] += shared * np.random.default_rng(2).normal(size=500)[table["family"]]
    design = sknccs.NCCSampler(3, match="family", random_state=0).fit(table, y).design_
    X, y = design.align(blank(table, y)[["age", "bmi"]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pool(LangholzBorgan(), 2).fit(X, y)
    assert sum("similar values of 'bmi'" in str(each.message) for each in caught) == shared


def test_correlated_columns_that_are_missing_together_forget_their_start(completed):
    table, _, design = cohort(1500)
    X, y = design.align(table[["bmi", "waist"]])
    gaps = np.arange(len(y)) % 4 == 0
    pool(n_imputations=2).fit(X.mask(np.c_[gaps, gaps]), y)
    first, second = (each[gaps] for each in completed[-2:])
    assert first["bmi"].corr(first["waist"]) > 0.9
    assert first["bmi"].corr(second["bmi"]) < 0.45  # 0.1 comes from the event, and the SE is 0.12


@pytest.mark.parametrize("term", ["bmi ** 2", "bmi * age"])
def test_a_column_computed_from_an_incomplete_one_warns(study, term):
    _, X, y, _ = study
    with pytest.warns(sknccs.DesignWarning, match="'extra' is all but determined by 'bmi'"):
        pool(n_imputations=2).fit(X[["age", "bmi"]].assign(extra=X.eval(term)), y)
