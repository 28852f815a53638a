"""IPWTransformer learns the cohort's scale, in each of the three ways in."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, RobustScaler, SplineTransformer, StandardScaler

from sknccs import (
    IPWCoxRegressor,
    IPWTransformer,
    NCCDesign,
    NCCSampler,
    NoDesignWarning,
    make_outcome,
    with_weights,
)

RNG = np.random.default_rng(0)
COHORT = pd.DataFrame({"x": RNG.normal(size=6000), "z": RNG.normal(size=6000)})
ONSET = RNG.exponential(250 / np.exp(1.2 * COHORT["x"]))
OUTCOME = make_outcome(ONSET < 10, np.minimum(ONSET, 10))
SAMPLER = NCCSampler(2, random_state=0)
DESIGN = clone(SAMPLER).fit(COHORT, OUTCOME).design_
X, Y = DESIGN.align(COHORT)
MEAN = np.average(X, axis=0, weights=Y["weight"])
SD = np.sqrt(np.average((X - MEAN) ** 2, axis=0, weights=Y["weight"]))


def scaler():
    return IPWTransformer(StandardScaler())


def test_it_recovers_the_cohorts_scale():
    fitted = scaler().fit(X, Y).transformer_
    # With 850 controls, the standard errors are about 0.035 and 0.025.
    assert fitted.mean_[0] == pytest.approx(COHORT["x"].mean(), abs=0.08)
    assert fitted.scale_[0] == pytest.approx(COHORT["x"].std(), abs=0.06)
    assert X["x"].mean() > 0.25


@pytest.mark.parametrize("nested", [False, True], ids=["a step", "in a column transformer"])
@pytest.mark.parametrize("arrays", [False, True], ids=["frames", "arrays"])
@pytest.mark.parametrize("way", ["drawn", "described", "in the pipeline"])
def test_coefficients_are_per_sd_of_the_cohort(way, arrays, nested):
    cohort = COHORT.to_numpy() if arrays else COHORT
    design = NCCDesign.from_sets(cohort, OUTCOME, DESIGN.sets) if way == "described" else DESIGN
    first, data = [], design.align(cohort)
    if way == "in the pipeline":
        first, data = [SAMPLER], (cohort, OUTCOME)
    step = make_column_transformer((scaler(), [0, 1])) if nested else scaler()
    pipeline = clone(make_pipeline(*first, step, IPWCoxRegressor())).set_output(transform="pandas")
    model = pickle.loads(pickle.dumps(pipeline.fit(*data)))
    direct = IPWCoxRegressor().fit(X, Y)
    assert_allclose(model[-1].coef_, direct.coef_ * SD, rtol=1e-6)
    assert_allclose(
        model.predict_cumulative_risk(cohort[:5], 5),
        direct.predict_cumulative_risk(COHORT[:5], 5),
        rtol=1e-6,
    )


def test_the_summary_notes_a_scale_that_is_the_samples():
    skewed = np.exp(X / 2)
    ratio = skewed["x"].std(ddof=0) / scaler().fit(skewed, Y).transformer_.scale_[0]
    for scaled in (StandardScaler().fit_transform(skewed), (skewed - skewed.mean()) / skewed.std()):
        note = IPWCoxRegressor().fit(scaled, Y).summary()["note"].iloc[0]
        assert note.startswith(f"per SD of the sample, {ratio:.2f} times the cohort's")
    for scaled in (scaler().fit_transform(skewed, Y), skewed - skewed.mean()):
        assert "per SD" not in IPWCoxRegressor().fit(scaled, Y).summary().to_string()


def test_it_is_the_scale_of_per_sd_in_a_formula():
    piped = make_pipeline(scaler(), IPWCoxRegressor()).fit(X, Y)
    assert_allclose(
        piped[-1].coef_, IPWCoxRegressor(formula="per_sd(x) + per_sd(z)").fit(X, Y).coef_
    )


@pytest.mark.parametrize(
    "transformer",
    [
        StandardScaler(),
        KBinsDiscretizer(4, encode="ordinal", quantile_method="averaged_inverted_cdf"),
        SplineTransformer(4, knots="quantile"),
    ],
    ids=lambda transformer: type(transformer).__name__,
)
def test_weights_are_repeated_rows(transformer):
    rows, counts = COHORT.to_numpy()[:201], np.arange(201) % 3 + 1
    expected = clone(transformer).fit(rows.repeat(counts, axis=0), None, sample_weight=np.ones(402))
    wrapped = IPWTransformer(transformer)
    for fitted in (
        clone(wrapped).fit(rows, with_weights(OUTCOME[:201], counts)),
        clone(wrapped).fit(rows, OUTCOME[:201], sample_weight=counts),
    ):
        assert_allclose(fitted.transform(rows), expected.transform(rows), atol=1e-12)


def test_sets_alone_give_the_controls_scale():
    rows, y = NCCDesign.from_matched(DESIGN.sets).align(COHORT)
    assert_allclose(scaler().fit(rows, y).transformer_.mean_, rows[~y["event"]].mean())


def test_names_inverse_polars_and_search():
    fitted = scaler().set_output(transform="pandas").fit(X, Y)
    assert fitted.transform(X).index.equals(X.index)
    assert (
        fitted.get_feature_names_out().tolist() == fitted.feature_names_in_.tolist() == ["x", "z"]
    )
    assert_allclose(fitted.inverse_transform(fitted.transform(X)), X)
    frame = pl.DataFrame({name: X[name].to_numpy() for name in X})
    assert_allclose(scaler().fit_transform(frame, Y), (X - MEAN) / SD)
    grid = {"ipwtransformer__transformer__with_std": [True, False]}
    search = GridSearchCV(make_pipeline(scaler(), IPWCoxRegressor()), grid, cv=2).fit(X, Y)
    assert search.best_score_ > 0.7


def test_bad_input():
    for transformer, message in [
        (RobustScaler(), "takes no `sample_weight`"),
        (make_pipeline(StandardScaler()), "around `IPWTransformer"),
        (StandardScaler, "must be one such as"),
        (scaler(), "only once"),
    ]:
        with pytest.raises(TypeError, match=message):
            IPWTransformer(transformer).fit(X, Y)
    with pytest.raises(ValueError, match="requires y"):
        scaler().fit_transform(X)
    with pytest.raises(ValueError, match="design.align"):
        scaler().fit(COHORT, Y)
    with pytest.warns(NoDesignWarning, match="IPWTransformer"):
        scaler().fit(COHORT, OUTCOME)
