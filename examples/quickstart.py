"""
Quick start: a third of the assays, the whole cohort's answer
=============================================================

Serum free light chains were measured in all 7,874 people of this cohort. Suppose that there had
been money only for those who died of circulatory disease, and two controls for each.
"""

# %%
# Draw the study, and forget the marker for everyone else.
import numpy as np
import pandas as pd

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCSampler, full_cohort
from sknccs.datasets import load_flchain
from sknccs.metrics import (
    net_reclassification_improvement,
    time_dependent_auc,
    weighted_concordance_index,
)

base, markers = ["age", "sex"], ["log_kappa", "log_lambda"]
measured, y = load_flchain("circulatory")
measured = measured[base + markers]

design = NCCSampler(n_controls=2, match="sex", random_state=0).fit(measured, y).design_
print(design)

assays = measured.copy()
assays.loc[~assays.index.isin(design.subjects), markers] = np.nan
X_ncc, y_ncc = design.align(assays)

# %%
# ``y_ncc`` carries the design, so every fit and every score below is weighted by it.
people = pd.DataFrame(
    [[60, 0, 0.0, 0.3], [75, 1, 0.7, 0.8]],
    columns=base + markers,
    index=["woman, 60, low light chains", "man, 75, high light chains"],
)


def analyse(estimator, X, y):
    without_marker = estimator().fit(X[base], y).predict_cumulative_risk(X[base], 10)
    model = estimator().fit(X, y)
    risk = model.predict_cumulative_risk(X, 10)
    personal_risks = zip(people.index, model.predict_cumulative_risk(people, 10), strict=True)
    nri = net_reclassification_improvement(y, without_marker, risk, 10)
    return {
        **model.summary()["hazard_ratio"].add_prefix("hazard ratio: "),
        **{f"10-year risk: {person}": value for person, value in personal_risks},
        "C-index": weighted_concordance_index(y, risk),
        "AUC at 10 years": time_dependent_auc(y, risk, 10),
        "NRI of the light chains": nri.total,
    }


results = pd.DataFrame(
    {
        "full cohort": analyse(IPWCoxRegressor, measured, full_cohort(y)),
        "IPWCoxRegressor": analyse(IPWCoxRegressor, X_ncc, y_ncc),
        "LangholzBorgan": analyse(LangholzBorgan, X_ncc, y_ncc),
    }
)
print(results.round(3).to_string(na_rep="matched"))

# %%
# Intervals allow for the sampling.
print(IPWCoxRegressor().fit(X_ncc, y_ncc).summary().round(3).to_string())
