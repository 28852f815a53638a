"""
What do the people who were not measured add?
=============================================

The light chain cohort has its marker measured on all 7,874 people. We hide it outside a nested
case-control sample with one control for each case, and compare three analyses of that study with
the whole cohort's: the protocol's weights, calibrated weights, and the full likelihood.
"""

# %%
import matplotlib.pyplot as plt
import pandas as pd

from sknccs import FullLikelihoodCox, IPWCoxRegressor, NCCSampler, full_cohort
from sknccs.datasets import load_flchain

cohort, y = load_flchain()
cohort = cohort[["age", "sex", "log_kappa"]]
design = NCCSampler(n_controls=1, random_state=0).fit(cohort, y).design_

# What the researcher has: the marker is NaN outside the sample.
known = cohort.assign(log_kappa=cohort.loc[design.subjects, "log_kappa"])

fits = {
    "Whole cohort": IPWCoxRegressor().fit(cohort, full_cohort(y)),
    "Weighted": IPWCoxRegressor().fit(*design.align(known)),
    "Calibrated": IPWCoxRegressor().fit(*design.calibrate(known).align(known)),
    "Full likelihood": FullLikelihoodCox().fit(known, y),
    "Unshrunken": FullLikelihoodCox(shrink=False).fit(known, y),
}
results = pd.concat({name: fit.summary() for name, fit in fits.items()})
print(results[["hazard_ratio", "lower", "upper", "standard_error"]].round(3).to_string())

# %%
titles = {"age": "Age, per year", "sex": "Male sex", "log_kappa": "Kappa, per log unit"}
fig, axes = plt.subplots(1, 3, figsize=(8, 2.8), sharey=True, layout="constrained")
for ax, (column, title) in zip(axes, titles.items(), strict=True):
    rows = results.xs(column, level=1)
    ax.axvline(rows.loc["Whole cohort", "hazard_ratio"], color="0.8")
    ax.hlines(rows.index, rows["lower"], rows["upper"])
    ax.plot(rows["hazard_ratio"], rows.index, "o")
    ax.set_title(title)
axes[0].invert_yaxis()
fig.supxlabel("Hazard ratio for circulatory death, with 95% interval")
plt.show()

# %%
# Calibration and the full likelihood both narrow the intervals of age and sex, which are known for
# everyone. The unshrunken likelihood narrows the marker's too, because it models the marker's
# distribution.
#
# That precision rests on more assumptions. One is that censoring does not depend on the marker,
# which is doubtful here: people with high light chains also die sooner of other causes. So by
# default the fit is shrunk towards a weighted estimate as far as the two disagree. In this study
# that gives up the gain for the marker.
