import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kendalltau
from sksurv.metrics import concordance_index_censored, concordance_index_ipcw

from sknccs import make_outcome
from sknccs.metrics import weighted_concordance_index
from tests.metrics import twins


@pytest.mark.parametrize("n_causes", [1, 3])
@pytest.mark.parametrize("delayed", [False, True])
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans(), st.sampled_from([6, 9]))
def test_equals_the_loop_over_pairs(delayed, n_causes, seed, tied, uno, strata, tau):
    d = twins.draw(seed, n=60, delayed=delayed, n_causes=n_causes, tied=tied)
    d.time[0], d.weight[0] = 30, 1  # somebody is always at risk
    if delayed:
        d.entry[0] = 0
    found = weighted_concordance_index(
        d.y,
        d.risk,
        tau=tau,
        method="uno" if uno else "harrell",
        strata=d.stratum if strata else None,
        cause=n_causes,
        sample_weight=d.weight,
    )
    expected = twins.concordance(d, tau=tau, uno=uno, strata=strata, cause=n_causes)
    assert found == pytest.approx(expected, abs=1e-12)


def test_equals_scikit_survival_on_untied_data():
    d = twins.draw(0, n=400, tied=False)
    harrell = concordance_index_censored(d.cause > 0, d.time, d.risk)[0]
    assert weighted_concordance_index(d.y, d.risk) == pytest.approx(harrell, abs=1e-12)
    uno = concordance_index_ipcw(d.y, d.y, d.risk, tau=9)[0]
    assert weighted_concordance_index(d.y, d.risk, tau=9, method="uno") == pytest.approx(uno)


def test_without_censoring_it_is_kendalls_tau_even_past_16_bits():
    rng = np.random.default_rng(0)
    time = rng.permutation(70_000) + 1.0
    risk = rng.normal(-time, 30_000)
    found = weighted_concordance_index(make_outcome(np.ones(len(time), bool), time), risk)
    assert found == pytest.approx((1 - kendalltau(time, risk).statistic) / 2, abs=1e-10)


@pytest.fixture(scope="module")
def uncensored():
    rng = np.random.default_rng(1)
    risk = rng.normal(size=60_000)
    first, second = rng.exponential(np.exp(-risk)), rng.exponential(np.exp(-0.8 * risk))
    return np.where(first < second, 1, 2), np.minimum(first, second), risk


def never_after_a_competing_event(cause, time):
    return make_outcome(cause == 1, np.where(cause == 1, time, 1e3))


def test_competing_events_under_censoring_give_the_index_of_complete_follow_up(uncensored):
    cause, time, risk = uncensored
    lost = np.random.default_rng(2).exponential(0.7, len(time))
    y = make_outcome(cause * (time < lost), np.minimum(time, lost))
    found = weighted_concordance_index(y, risk, cause=1, method="uno", tau=1)
    expected = weighted_concordance_index(never_after_a_competing_event(cause, time), risk, tau=1)
    assert found == pytest.approx(expected, abs=0.005)


def test_competing_events_before_entry_are_made_up_for(uncensored):
    cause, time, risk = uncensored
    rng = np.random.default_rng(2)
    entry = rng.uniform(0, 0.5, len(time)) * (rng.random(len(time)) < 0.7)
    seen = entry < time
    y = make_outcome(cause[seen], time[seen], entry[seen], event_value={1: 1, 2: 2})
    # An oracle also lets in those whose competing event kept them from entering.
    known = seen | (cause == 2)
    oracle = never_after_a_competing_event(cause, time)[known]
    oracle = make_outcome(oracle["event"], oracle["time"], entry[known])
    expected = weighted_concordance_index(oracle, risk[known])
    assert weighted_concordance_index(y, risk[seen], cause=1) == pytest.approx(expected, abs=0.005)


def test_ties_in_time():
    # The two cases are not compared with each other, but both are with the row censored then.
    y = make_outcome([1, 1, 0], [2, 2, 2])
    assert weighted_concordance_index(y, [3, 1, 2], sample_weight=[3, 1, 5]) == 0.75


def test_scores_equal_but_for_rounding_are_tied():
    assert weighted_concordance_index(make_outcome([1, 0], [1, 2]), [0.1 + 0.2, 0.3]) == 0.5


def test_strata_may_be_text_or_several_columns():
    d = twins.draw(3)
    expected = weighted_concordance_index(d.y, d.risk, strata=d.stratum)
    columns = pd.DataFrame({"a": d.stratum > 0, "b": np.where(d.stratum > 1, "x", "y")})
    for strata in (np.array(list("abc"))[d.stratum].tolist(), columns):
        assert weighted_concordance_index(d.y, d.risk, strata=strata) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (([1, 1, 1], [2, 2, 2]), {}, "No pair"),
        (([1, 0, 0], [1, 2, 3]), {"sample_weight": [1, 0, 0]}, "No pair"),
        (([1, 0, 0], [1, 2, 3]), {"strata": [0, 1, 1]}, "same stratum"),
        (([1, 0, 0], [1, 2, 3]), {"sample_weight": [0, 1, 1]}, "no events"),
        (([1, 0, 0], [61, 62, 63], [50, 50, 50]), {"tau": 10}, "does not count from entry"),
        (([0, 1, 0], [1, 3, 4], [0, 2, 2]), {"method": "uno"}, "falls to 0"),
        (([1, 0, 0], [1, 2, 3]), {"method": "Uno"}, "`method`"),
        (([1, 0, 0], [1, 2, 3]), {"tau": np.nan}, "`tau`"),
        (([1, 0, 0], [1, 2, 3]), {"strata": "sex"}, "a value for each row"),
        (([1, 0, 0], [1, 2, 3]), {"strata": [0, np.nan, 1]}, "missing"),
    ],
)
def test_errors(y, options, message):
    with pytest.raises(ValueError, match=message):
        weighted_concordance_index(make_outcome(*y), [3, 2, 1], **options)
