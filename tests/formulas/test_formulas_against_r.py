"""Splines, quartiles, joint tests and contrasts against R's `coxph`, `clogit` and `ns`."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, make_outcome, with_weights

STORED = json.loads((Path(__file__).parents[1] / "reference" / "formulas.json").read_text())
COHORT = pd.DataFrame(STORED["data"]).set_index("subject").rename(columns={"lambda": "lam"})
PEOPLE = pd.DataFrame(STORED["people"]).rename(columns={"lambda": "lam"})
SAMPLE = COHORT[COHORT["weight"] > 0]
SHARED = "spline(kappa) + quantiles(lam) + period"


def weighted():
    y = with_weights(make_outcome(SAMPLE["event"], SAMPLE["days"]), SAMPLE["weight"])
    return IPWCoxRegressor(formula=f"{SHARED} + per_sd(age)", variance="robust").fit(SAMPLE, y)


def stratified_on_age_scale():
    y = make_outcome(SAMPLE["event"], SAMPLE["age_out"], entry=SAMPLE["age_in"])
    model = IPWCoxRegressor(
        formula=f"{SHARED} + spline(kappa):sex", strata="sex", ties="efron", variance="robust"
    )
    return model.fit(SAMPLE, y, sample_weight=SAMPLE["weight"])


def conditional():
    X, y = NCCDesign.from_matched(pd.DataFrame(STORED["sets"])).align(COHORT)
    return LangholzBorgan(formula=f"{SHARED} + per_sd(age) + spline(kappa):sex").fit(X, y)


@pytest.mark.parametrize("fit", [weighted, stratified_on_age_scale, conditional])
def test_agrees_with_r(fit):
    model, answer = fit(), STORED["answers"][fit.__name__]

    tests = model.test_terms()
    expected = pd.DataFrame(answer["tests"]).T.rename(lambda term: term.replace("lambda", "lam"))
    assert set(tests.index) == set(expected.index)
    expected["p_value"] = chi2.sf(expected["statistic"], expected["df"])
    assert_allclose(tests.loc[expected.index], expected, rtol=1e-6)

    quartiles = pd.DataFrame(answer["quartiles"])
    rows = model.summary().filter(like="quantiles", axis=0)
    assert_allclose(rows[quartiles.columns], quartiles, rtol=1e-6)

    ratios = model.hazard_ratio(PEOPLE, PEOPLE.iloc[0])
    assert_allclose(ratios, pd.DataFrame(answer["contrasts"]), rtol=1e-6)
