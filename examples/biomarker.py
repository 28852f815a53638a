"""
Does a biomarker improve prediction?
====================================

Age and sex predict death from circulatory disease. Do serum free light chains add to them? We ask a
nested case-control study of the light chain cohort, with two controls for each death.
"""

# %%
import matplotlib.pyplot as plt

from sknccs import NCCSampler, incremental_value
from sknccs.datasets import load_flchain

base, markers = ["age", "sex"], ["log_kappa", "log_lambda"]
cohort, y = load_flchain()
design = NCCSampler(n_controls=2, match="sex", random_state=0).fit(cohort, y).design_
X, y_ncc = design.align(cohort[base + markers])

# %%
# Both models are scored out of fold. People at high risk also die sooner of other causes, which
# is censoring here, so we model the censoring. For a paper, keep the default of 500 replicates.
report = incremental_value(
    base,
    base + markers,
    X,
    y_ncc,
    time=10,
    cutoffs=(0.05, 0.20),
    censoring_covariates=base + markers,
    cv=3,
    n_resamples=20,
    random_state=0,
    progress=False,
)
print(report)

# %%
# The Wald test answers the question: the light chains carry information. The other measures say
# how much, and it is modest, since age alone ranks these people well. Observed over expected is
# below 1, as it is in the whole cohort: so few of the oldest stay uncensored for ten years that no
# weight fully makes up for them. The example on competing risks deals with those deaths.
#
# ``report.to_html("report.html")`` saves the tables and the figure as one page.
report.plot()
plt.show()
