"""
What is the risk when people also die of other causes?
======================================================

Treating other deaths as censoring gives the risk in a world without them. For the old, that is far
above the real chance of dying of circulatory disease.
"""

# %%
# Cause 1 is circulatory disease, and cause 2 any other death. Controls are drawn for cause 1 only.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sknccs import CompetingRisks, IPWCoxRegressor, NCCSampler
from sknccs.datasets import load_flchain
from sknccs.plotting import RiskCurveDisplay

cohort, y = load_flchain("competing")
design = NCCSampler(n_controls=2, cause=1, random_state=0).fit(cohort, y).design_
X, y_ncc = design.align(cohort[["age", "sex", "log_kappa"]])

# %%
# The sample holds few of the other deaths. ``cohort`` fits them on everyone instead, from the
# columns that need no assay. That assumes that the marker does not predict them; in truth it does,
# so the risks of people with high values are somewhat overstated.
model = CompetingRisks(IPWCoxRegressor(), cause=1, cohort=cohort[["age", "sex"]]).fit(X, y_ncc)
as_censoring = model.estimators_[1]

men = pd.DataFrame({"age": [65, 85], "sex": 1, "log_kappa": 0.4})
risks = pd.DataFrame(
    {
        "as censoring": as_censoring.predict_cumulative_risk(men, 10),
        "as competing": model.predict_cumulative_risk(men, 10),
    },
    index=men["age"],
)
print(risks.round(3))

# %%
# At 65 the choice hardly matters. At 85 it does.
fig, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
times = np.linspace(0, 12, 49)
for row, ax in enumerate(axes):
    man = men.iloc[[row]]
    for name, fit in {"Other deaths compete": model, "Other deaths censored": as_censoring}.items():
        RiskCurveDisplay.from_estimator(fit, man, times, names=[name], ax=ax)
    ax.set(title=f"A man of {man['age'].item()}", xlabel="Years", ylabel="")
axes[0].set_ylabel("Risk of circulatory death")
plt.show()
