"""Coverage of perturbation intervals in Zhou et al.'s cohorts: every event a case, 3 controls."""

import numpy as np
import pandas as pd
from _runner import arguments, calibration_of, print_table, repeat

import sknccs
from sknccs.datasets import make_zhou_cohort, zhou_risk
from sknccs.metrics import threshold_accuracy, time_dependent_auc, weighted_concordance_index

MATCHING = {"unmatched": {}, "matched": {"match": "match_exact", "caliper": {"match_caliper": 1}}}
HORIZON, FPR = 1.0, 0.05


def accuracy(y, score, base_score):
    """The base model has `z` alone, so its C is that of `z` whatever its coefficient."""
    c, at_cutoff = (
        weighted_concordance_index(y, score),
        threshold_accuracy(y, score, HORIZON, fpr=FPR),
    )
    return {
        "C": c,
        "AUC": time_dependent_auc(y, score, HORIZON),
        "TPR": at_cutoff.tpr,
        "PPV": at_cutoff.ppv,
        "NPV": at_cutoff.npv,
        "gain in C": c - weighted_concordance_index(y, base_score),
    }


def of_model(model, X, y):
    return accuracy(y, model.predict(X), X[:, 0])


def study(seed, matching, n_resamples):
    X, y = make_zhou_cohort(random_state=seed)
    X, y = sknccs.NCCSampler(3, **MATCHING[matching], random_state=seed).fit_resample(X, y)
    X, options = X[["z", "b"]].to_numpy(), {"random_state": seed, "progress": False}
    result = sknccs.perturb(
        sknccs.IPWCoxRegressor(), X, y, {"model": of_model}, n_resamples=n_resamples, **options
    )
    return np.c_[result.estimate, result.standard_error, result.confidence_interval()]


def conditional_study(seed, n_resamples):
    """Perturbation SEs over analytic ones, for the coefficients and the log hazard of a risk."""
    X, y = make_zhou_cohort(random_state=seed)
    X, y = sknccs.NCCSampler(3, match="match_exact", random_state=seed).fit_resample(X, y)
    X = X[["z", "b", "match_exact"]]
    person, model = X[:1].assign(z=0.5, b=1.0, match_exact=1), sknccs.LangholzBorgan().fit(X, y)
    _, lower, upper = np.log(-np.log1p(-np.ravel(model.predict_risk_interval(person, HORIZON))))

    def statistics(model, X, y):
        hazard = -np.log1p(-model.predict_cumulative_risk(person, HORIZON)[0])
        return {"z": model.coef_[0], "b": model.coef_[1], "log hazard": np.log(hazard)}

    options = {"n_resamples": n_resamples, "random_state": seed, "progress": False}
    result = sknccs.perturb(model, X, y, {"model": statistics}, **options)
    return result.standard_error.to_numpy() / [*model.standard_errors_[:2], (upper - lower) / 3.92]


def main():
    options = arguments(__doc__, 500, [*MATCHING, "langholz-borgan"], resamples=100)
    for matching in (name for name in options.only if name in MATCHING):
        X, y = make_zhou_cohort(4_000_000, random_state=10**6)
        truth = pd.Series(accuracy(y, zhou_risk(X, HORIZON), X["z"].to_numpy()))
        table = calibration_of(repeat(study, options, matching, options.resamples), truth)
        title = f"{matching}: {options.cohorts} cohorts, {options.resamples} perturbations each"
        print_table(table.assign(truth=truth).rename_axis("statistic"), title, digits=3)
    if "langholz-borgan" in options.only:
        options.cohorts = max(options.cohorts // 10, 1)
        ratio = np.mean(repeat(conditional_study, options, options.resamples), axis=0)
        table = pd.DataFrame({"perturbation SE / analytic SE": ratio}, ["z", "b", "log hazard"])
        print_table(table.rename_axis("estimate"), f"LangholzBorgan: {options.cohorts} cohorts")


if __name__ == "__main__":
    main()
