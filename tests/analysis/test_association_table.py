"""Association tables against R and against single fits, and their exports."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    CompetingRisks,
    IPWCoxRegressor,
    LangholzBorgan,
    MultipleImputation,
    NCCDesign,
    NCCSampler,
    TimeSpecificGLM,
    association_table,
    make_outcome,
    with_weights,
)

REFERENCE = Path(__file__).parents[1] / "reference"
ESTIMATES = ["hazard_ratio", "lower", "upper"]


@pytest.fixture(scope="module")
def cohort():
    rng, n = np.random.default_rng(0), 1500
    X = pd.DataFrame({"marker": rng.lognormal(size=n), "age": rng.uniform(40, 70, n)})
    X = X.assign(sex=rng.choice(["F", "M"], n), stage=rng.integers(1, 4, n))
    X["smoker"] = rng.choice(["no", "yes"], n)
    onset, end = rng.exponential(70 / np.sqrt(X["marker"])), rng.uniform(5, 15, n)
    return X, make_outcome(onset < end, np.minimum(onset, end))


@pytest.fixture(scope="module")
def study(cohort):
    return NCCSampler(2, match="sex", random_state=0).fit_resample(*cohort)


@pytest.mark.parametrize("exposure", ["per_sd(log(kappa))", "quantiles(kappa, 3)"])
@pytest.mark.parametrize("kind", ["weighted", "conditional"])
@pytest.mark.filterwarnings("ignore:.*'lambda' rests on a handful of people")
def test_every_cell_is_rs(kind, exposure):
    stored = json.loads((REFERENCE / "formulas.json").read_text())
    rows = pd.DataFrame(stored["data"]).set_index("subject")
    if kind == "weighted":
        model, X = IPWCoxRegressor(variance="robust"), rows[rows["weight"] > 0]
        y = with_weights(make_outcome(X["event"], X["days"]), X["weight"])
    else:
        model = LangholzBorgan()
        X, y = NCCDesign.from_matched(pd.DataFrame(stored["sets"])).align(rows)
    adjust = {"Crude": None, "Adjusted": "age + lambda"}
    table = association_table(model, X, y, exposure, adjust=adjust, by=["sex", "age >= 65"])
    answers = json.loads((REFERENCE / "association.json").read_text())
    expected = pd.DataFrame(answers[kind][exposure]).astype(float)
    assert_allclose(table.to_frame()[expected.columns], expected, rtol=1e-5)


def imputed(model):
    return MultipleImputation(model, n_imputations=2, random_state=0)


@pytest.mark.parametrize(
    "model",
    [IPWCoxRegressor(strata="sex"), LangholzBorgan(), CaseCohortCox(), imputed(LangholzBorgan())],
    ids=repr,
)
def test_cells_are_those_of_single_fits(cohort, study, model):
    X, y = study
    parameter = "estimator__formula" if "estimator" in model.get_params() else "formula"
    if isinstance(model, CaseCohortCox):
        X, y = CaseCohortSampler(300, random_state=0).fit_resample(*cohort)
    elif parameter != "formula":
        X = X.assign(age=X["age"].mask(X.index % 5 == 0))
    table = association_table(
        model, X, y, "quantiles(marker, 3)", adjust="age", by="sex"
    ).to_frame()

    single = clone(model).set_params(**{parameter: "quantiles(marker, 3) + age"}).fit(X, y)
    columns = ["n_cases", "n_controls", *ESTIMATES, "p_value"]
    expected = single.summary(reference_levels=True)[columns][:3]
    assert_allclose(table[columns][:3], expected.astype(float))
    assert table["p_trend"][0] == pytest.approx(single.test_terms()["p_value"].iloc[1])

    single.set_params(**{parameter: "sex / quantiles(marker, 3) + age"}).fit(X, y)
    expected = single.summary().filter(like=":", axis=0)[ESTIMATES]
    assert_allclose(table.loc[[4, 7, 5, 8], ESTIMATES], expected)
    if parameter != "formula":
        return  # another coding of the same model draws other imputations

    single.set_params(**{parameter: "quantiles(marker, 3) * sex + age"}).fit(X, y)
    top = single.hazard_ratio({"marker": X["marker"].max(), "sex": ["F", "M"]}, {"marker": 0})
    assert_allclose(table.loc[[5, 8], ESTIMATES], top, rtol=1e-5)
    expected = single.test_terms().loc["quantiles(marker, 3):sex", "p_value"]
    assert_allclose(table["p_interaction"][3:], expected, rtol=1e-5)


def test_imputed_models_share_the_first_ones_limits(study):
    X = study[0].assign(marker=study[0]["marker"].mask(study[0].index % 3 == 0))
    adjust = {"Crude": None, "Adjusted": "age"}
    for exposure in ("quantiles(marker)", "per_sd(log(marker))"):
        table = association_table(imputed(IPWCoxRegressor()), X, study[1], exposure, adjust=adjust)
        crude, adjusted = (rows for _, rows in table.to_frame().groupby("model"))
        assert crude["level"].tolist() == adjusted["level"].tolist()
        assert crude[["n_cases", "n_controls"]].to_numpy().sum() == X["marker"].notna().sum()


def test_wrappers_containers_and_ways_to_adjust(study):
    X, y = study
    options = {"exposure": "log2(marker)", "by": "stage"}
    expected = association_table(IPWCoxRegressor(), X, y, adjust="age + sex + smoker", **options)
    for model, table, adjust in [
        (make_pipeline(FunctionTransformer(), IPWCoxRegressor()), X, ". - marker"),
        (IPWCoxRegressor(), X, ["age", "sex", "smoker"]),
        (
            IPWCoxRegressor(),
            pl.from_pandas(X),
            "~ log2(marker) + factor(stage) + age + sex + smoker",
        ),
    ]:
        found = association_table(model, table, y, adjust=adjust, **options).to_frame()
        assert_allclose(found[ESTIMATES][1:], expected.to_frame()[ESTIMATES][1:])


@pytest.mark.filterwarnings("ignore:.*short of controls")
def test_a_ratio_from_another_fit_is_marked(cohort):
    X, y = NCCSampler(1, caliper={"age": 3}, random_state=0).fit_resample(*cohort)
    assert "caliper variable" in repr(association_table(LangholzBorgan(), X, y, "age"))


def test_a_pipeline_that_samples_is_refused(cohort):
    model = make_pipeline(NCCSampler(random_state=0), IPWCoxRegressor())
    with pytest.raises(ValueError, match="draws its own sample"):
        association_table(model, *cohort, "log(marker)")


def test_competing_risks_give_the_ratios_of_their_cause(cohort):
    X, y = cohort
    causes = make_outcome(np.where(y["event"], 2, X["stage"] == 1), y["time"])
    X, y = NCCSampler(2, cause=2, random_state=0).fit_resample(X, causes)
    model = CompetingRisks(IPWCoxRegressor(), cause=2)
    table = association_table(model, X, y, "log(marker)").to_frame()
    single = model.set_params(estimator__formula="log(marker)").fit(X, y)
    assert_allclose(table["hazard_ratio"], np.exp(single.coef_))


@pytest.mark.parametrize(
    ("exposure", "title", "levels"),
    [
        ("quantiles(marker, 2)", "marker", r"Q1, up to [\d.]+;Q2, over [\d.]+"),
        ("quantiles(marker, 2, by=sex)", "marker", "Q1;Q2"),
        ("per_sd(log(marker))", "log marker, per SD", r"Per SD \([\d.]+\)"),
        ("I(age / 10)", "age / 10, per unit", "Per unit"),
        ("I(marker > 2)", "marker > 2", "no;yes"),
        ("smoker", "smoker", "no;yes"),
        ("relevel(factor(stage), '2')", "stage", "1;2;3"),
    ],
)
def test_labels_are_words(study, exposure, title, levels):
    table = association_table(IPWCoxRegressor(), *study, exposure)
    assert repr(table).startswith(f"Hazard ratios for {title}")
    assert pd.Series([";".join(table.to_frame()["level"])]).str.fullmatch(levels).all()


def test_a_chosen_reference_keeps_the_order_and_the_trend(study):
    X = study[0].assign(stage=pd.Categorical(study[0]["stage"], ordered=True))
    first, second = (
        association_table(IPWCoxRegressor(), X, study[1], exposure).to_frame()
        for exposure in ("stage", "relevel(stage, '2')")
    )
    assert_allclose(second["hazard_ratio"], first["hazard_ratio"] / first["hazard_ratio"][1])
    assert first["p_trend"].notna().all()
    assert_allclose(second["p_trend"], first["p_trend"])


def test_exports_keep_the_users_text_as_text(study, tmp_path):
    plt = pytest.importorskip("matplotlib.pyplot")
    name = "<b>IL_6 & 5% $x$"
    X = study[0].rename(columns={"marker": name}).replace({"sex": {"F": "<i>"}})
    table = association_table(IPWCoxRegressor(), X, study[1], name, adjust={"#1": "age"}, by="sex")
    table.to_latex(tmp_path / "table.tex")
    assert r"\textless{}b\textgreater{}IL\_6 \& 5\% \$x\$" in (tmp_path / "table.tex").read_text()
    page = table.to_html()
    assert "<table" in page and "&lt;i&gt;" in page and "<b>" not in page and "<i>" not in page
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)

    display, frame = table.plot(), table.to_frame()
    drawn = display.points_.get_xdata()
    assert_allclose(drawn[~np.isnan(drawn)], frame["hazard_ratio"])
    assert display.ax_.get_yticklabels()[-1].get_text() == "P for interaction"
    assert display.texts_[-1].get_text() == f"{frame['p_interaction'].max():.4f}"
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (IPWCoxRegressor(formula="age"), {}, "as `adjust`"),
        (IPWCoxRegressor(alpha=1.0), {}, "penalised"),
        (TimeSpecificGLM(5), {}, "proportional hazards model"),
        (FrozenEstimator(IPWCoxRegressor()), {}, "proportional hazards model"),
        (LangholzBorgan(), {"exposure": "sex"}, "matched on it"),
        (IPWCoxRegressor(), {"exposure": "marker + age"}, "must be one term"),
        (IPWCoxRegressor(), {"exposure": "spline(age)"}, "DoseResponseDisplay"),
        (IPWCoxRegressor(), {"adjust": "age + log(marker)"}, "made from the exposure"),
        (IPWCoxRegressor(), {"adjust": 3}, "must be a formula"),
        (IPWCoxRegressor(), {"adjust": "age - stag"}, "uses 'stag'"),
        (IPWCoxRegressor(), {"by": "age"}, "Give it limits"),
        (IPWCoxRegressor(), {"by": "log(age)"}, "two or more groups"),
        (IPWCoxRegressor(), {"by": "sx"}, "`by` uses 'sx'"),
    ],
)
def test_refusals(study, model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        association_table(model, *study, **{"exposure": "per_sd(marker)"} | options)
