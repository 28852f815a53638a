"""
How many controls do I need?
============================

Before any assay is ordered, ``compare_designs`` draws each candidate design many times from a
cohort like yours. Here the cohort is simulated, and cholesterol plays the expensive marker.
"""

# %%
import matplotlib.pyplot as plt

from sknccs import CaseCohortSampler, IPWCoxRegressor, NCCSampler, compare_designs
from sknccs.datasets import make_salim_cohort

cohort, y = make_salim_cohort(10_000, random_state=0)
X = cohort[["age", "sex", "cholesterol"]]

candidates = {
    "1 control": NCCSampler(1),
    "2 controls": NCCSampler(2),
    "2 controls, age within 5": NCCSampler(2, caliper={"age": 5}),
    "5 controls": NCCSampler(5),
    "Subcohort of 600": CaseCohortSampler(600),
}
comparison = compare_designs(
    candidates, IPWCoxRegressor(), X, y, n_draws=60, random_state=0, progress=False
)

# %%
# At an efficiency of 0.5, a study is as precise as measuring everyone in a cohort of half the size.
table = comparison.to_frame().xs("coef[cholesterol]", level="statistic")
print(table[["n_assays", "efficiency"]].round({"n_assays": 0, "efficiency": 2}))

# %%
# More controls help, but each helps less than the last. Matching on age, a strong risk factor,
# helps at no cost in assays. Sixty draws fix an efficiency only to about 0.05,
# so use several hundred to choose between close candidates. With ``times`` and ``scoring``,
# absolute risks and scores are compared too.
comparison.plot(statistics=["coef[cholesterol]", "coef[age]"])
plt.show()
