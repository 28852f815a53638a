"""
How do I get more precision from the same assays?
=================================================

Only the sample has its cholesterol measured, but the other risk factors are known for all 30,000
people of this simulated cohort, and so is a cheap test that roughly tracks cholesterol. Calibration
tunes the weights so that the sample agrees with the cohort on these.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sknccs import IPWCoxRegressor, NCCSampler, full_cohort
from sknccs.datasets import make_salim_cohort

cohort, y = make_salim_cohort(30_000, random_state=0)
design = NCCSampler(n_controls=2, random_state=0).fit(cohort, y).design_

# What the researcher has: cholesterol is NaN outside the sample.
known = cohort.assign(cholesterol=cohort.loc[design.subjects, "cholesterol"])
noise = np.random.default_rng(1).normal(0, 0.75 * cohort["cholesterol"].std(), len(cohort))
with_proxy = known.assign(cheap_test=cohort["cholesterol"] + noise)

designs = {
    "Protocol's weights": design,
    "Calibrated": design.calibrate(known),
    "Calibrated, with the cheap test": design.calibrate(with_proxy, proxies="cheap_test"),
}

# %%
# We compare each standard error with the one from measuring everyone.
everyone = IPWCoxRegressor().fit(cohort, full_cohort(y)).summary()["standard_error"]
ratios = pd.DataFrame(
    {
        name: IPWCoxRegressor().fit(*each.align(known)).summary()["standard_error"] / everyone
        for name, each in designs.items()
    }
)
print(ratios.round(2).to_string())

fig, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
for name, marker in zip(ratios, "osD", strict=True):
    ax.plot(ratios[name], ratios.index, marker, label=name, fillstyle="none", markeredgewidth=1.5)
ax.invert_yaxis()
ax.axvline(1, color="0.6")
ax.grid(axis="y", color="0.9")
ax.set_xlabel("Standard error, relative to measuring the whole cohort")
fig.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %%
# What is known for everyone gets nearly the whole cohort's precision. Cholesterol itself gains
# only when something predicts it. A ratio just below 1 is noise in the estimated errors.
