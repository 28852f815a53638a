"""Accuracy at time 1 against that from the R package NCCIPW, on its own example."""

import json

import pandas as pd
import pytest

from sknccs import make_outcome, metrics


@pytest.mark.parametrize("model", ["cox", "logit"])
@pytest.mark.parametrize("weights", ["horvitz-thompson", "case-fraction", "samuelsen"])
def test_agrees_with_nccipw(shared_reference, weights, model):
    answer = json.loads((shared_reference / "subset_of_events.json").read_text())[weights][model]
    d = pd.read_csv(shared_reference / "subset_of_events.csv").dropna(subset="marker2")
    y = make_outcome(d.status, d.time)
    score = d.marker1 * answer["coef"]["marker1"] + d.marker2 * answer["coef"]["marker2"]
    weight = d["w_" + weights.replace("-", "_")]

    auc = metrics.time_dependent_auc(y, score, 1, sample_weight=weight)
    assert auc == pytest.approx(answer["acc"]["AUC"], abs=1e-3)
    accuracy = metrics.threshold_accuracy(y, score, 1, fpr=0.05, sample_weight=weight)
    for name in ("TPR", "PPV", "NPV"):
        assert getattr(accuracy, name.lower()) == pytest.approx(answer["acc"][name], abs=0.01)
