"""Wrong units, and codes for "missing" that pass for values."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.preprocessing import StandardScaler

from sknccs import (
    IPWCoxRegressor,
    IPWTransformer,
    LangholzBorgan,
    NCCSampler,
    full_cohort,
    make_outcome,
)
from sknccs._tables import Covariates
from sknccs.exceptions import ExtrapolationWarning, SknccsWarning

N = 400
RNG = np.random.default_rng(0)
Z = RNG.normal(size=N)
DAYS = np.minimum(np.ceil(RNG.exponential(9000, N)), 3650)
EVENT = DAYS < 3650
ENROLLED = pd.Series(pd.Timestamp("2001-03-01") + pd.to_timedelta(RNG.integers(0, 900, N), "D"))
EXIT = ENROLLED + pd.to_timedelta(DAYS, "D")
Y = make_outcome(EVENT, DAYS)


def learn(column):
    return Covariates.learn(pd.DataFrame({"x": column}))[0]


def coded(values, *codes, rows=6):
    values = np.array(values, dtype=np.result_type(values, *codes) if codes else None)
    values[:rows] = np.resize(codes, rows)
    return values


@pytest.mark.parametrize(
    ("column", "shown"),
    [
        (coded(Z, -99), "-99 in 6 rows"),
        (coded(Z, -9), "-9 in 6 rows"),
        (coded(Z, -999, rows=1), "-999 in 1 row,"),
        (coded(Z, -99, 999), "-99, 999 in 6 rows"),
        (coded(30 * np.exp(Z), -9), "-9 in"),
        (coded(2 * np.exp(Z), 999), "999 in"),
        (coded(27 + 4 * Z, 99.9).astype(np.float32), "99.9 in"),
        (coded(RNG.integers(1, 5, N), 97, 98, 99), "97, 98, 99 in"),
        (coded(RNG.integers(0, 2, N), 9), "9 in"),
        (coded(RNG.integers(40, 70, N), -1, -3), "-3, -1 in"),
        (coded(27 + 4 * Z, -1), "-1 in"),
        (coded(Z, -50), "-50 in"),
        (coded(130 + 15 * Z, 32767), "32767 in"),
        (np.r_[coded(130 * np.exp(0.7 * Z[1:]), 999, rows=12), 1500], "999 in 12 rows"),
        ((coded(Z, -99) + 1.5) / 12, "-8.125 in"),
        (coded(Z, -99).astype(str), "-99 in"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_code_among_numbers_is_reported(column, shown):
    with pytest.warns(SknccsWarning, match=f"column 'x' has {shown}.*na_values"):
        learn(column)


@pytest.mark.parametrize(
    "column",
    [
        np.exp(2.5 * Z),
        np.minimum(20 * np.exp(Z), 99),
        np.minimum(np.round(50 * np.exp(2 * Z)), 999),
        np.log2(np.where(Z < -0.5, 0.5, np.exp(Z + 0.5))),
        np.where(Z < 1, 0, 100 + Z),
        np.where(Z < 0, 0, RNG.choice([25, 50, 75, 88], N)),
        RNG.integers(-1, 2, N),
        RNG.integers(0, 10, N),
        RNG.integers(50, 100, N),
        99 * (Z > 1),
    ],
)
def test_skewed_capped_and_zero_inflated_columns_are_not(column):
    assert learn(column).names == ["x"]


def test_codes_are_reported_at_prediction_and_in_other_columns():
    X = pl.DataFrame({"bmi": 27 + 4 * Z})
    model = IPWCoxRegressor().fit(X, full_cohort(Y))
    with pytest.warns(SknccsWarning, match="'bmi' has -9 in 1 row"):
        model.predict(pl.DataFrame({"bmi": [25.0, -9.0]}))
    assert len(model.predict(pl.DataFrame({"bmi": np.arange(10.0, 100.0)}))) == 90
    with pytest.warns(SknccsWarning, match="`caliper` column 'age' has 999"):
        NCCSampler(caliper={"age": 1000}).fit(pd.DataFrame({"age": coded(60 + 5 * Z, 999)}), Y)
    with_gap = np.r_[coded(27 + 4 * Z, -9)[:-1], np.nan]
    with pytest.warns(SknccsWarning, match="column 0 has -9"):
        IPWTransformer(StandardScaler()).fit(with_gap[:, None], full_cohort(Y))
    with pytest.warns(SknccsWarning, match="`time` has 9999"):
        make_outcome(EVENT, coded(DAYS / 365, 9999))
    with pytest.warns(SknccsWarning, match="code 9, which often means unknown"):
        make_outcome(coded(1 * EVENT, 9), DAYS)


CHOLESTEROL = pd.DataFrame({"cholesterol": 210 + 25 * Z})


@pytest.mark.parametrize("formula", [None, "spline(cholesterol)"])
@pytest.mark.parametrize("n_rows", [1, N])
@pytest.mark.parametrize("convert", [lambda x: x / 38.7, lambda x: 10 * x, np.log])
def test_a_column_in_another_unit_is_reported_at_prediction(formula, n_rows, convert):
    model = IPWCoxRegressor(formula=formula).fit(CHOLESTEROL, full_cohort(Y))
    with pytest.warns(ExtrapolationWarning, match="'cholesterol' is typically") as caught:
        model.predict_cumulative_risk(convert(CHOLESTEROL.head(n_rows)), 1000)
    assert len(caught) == 1


def test_unusual_people_and_references_are_not_taken_for_another_unit():
    model = IPWCoxRegressor().fit(CHOLESTEROL, full_cohort(Y))
    for values in ([0.0], [100.0], [350.0], 260 + 25 * Z):
        assert np.isfinite(model.predict(pd.DataFrame({"cholesterol": values}))).all()
    per_ten = model.hazard_ratio({"cholesterol": 10}, {"cholesterol": 0})["hazard_ratio"]
    assert per_ten.item() == pytest.approx(np.exp(10 * model.coef_[0]))


def test_the_number_of_a_matching_stratum_is_no_code():
    X = pd.DataFrame({"x": Z, "clinic": np.resize([1, 2, 3, 4, 5, 6, 7, 999], N)})
    sample = NCCSampler(match="clinic", random_state=0).fit_resample(X, Y)
    assert np.isnan(LangholzBorgan().fit(*sample).coef_).tolist() == [False, True]


def test_many_columns_give_one_warning():
    with pytest.warns(SknccsWarning, match="and so do 5 more columns") as caught:
        Covariates.learn(np.tile(coded(Z, -99)[:, None], 8))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("time", "entry", "unit"),
    [
        (DAYS, None, "years"),
        (DAYS, None, "months"),
        (DAYS / 30.4, None, "years"),
        (720 + DAYS / 60, np.full(N, 720), "years"),
        (DAYS + 20_000, np.full(N, 20_000), "years"),
    ],
)
def test_follow_up_longer_than_a_life_is_reported(time, entry, unit):
    with pytest.warns(SknccsWarning, match="impossible.*does not convert"):
        make_outcome(EVENT, time, entry, unit=unit)


def test_days_read_as_nanoseconds_are_reported():
    with pytest.warns(SknccsWarning, match="as long as a second.*to_timedelta"):
        make_outcome(EVENT, pd.to_timedelta(DAYS), unit="years")


def test_ages_and_calendar_years_are_possible():
    for entry in (np.full(N, 95), np.full(N, 1995)):
        assert len(make_outcome(EVENT, entry + DAYS / 365, entry, unit="years")) == N


@pytest.mark.parametrize(("date", "argument"), [("1900-01-01", "origin"), ("2099-12-31", "time")])
def test_a_placeholder_date_is_reported(date, argument):
    dates = {"origin": ENROLLED, "time": EXIT}
    dates[argument] = dates[argument].mask(np.arange(N) < 3, pd.Timestamp(date))
    with pytest.warns(SknccsWarning, match=f"`{argument}` has {date} in 3 rows"):
        make_outcome(EVENT, **dates, unit="years")


@pytest.mark.parametrize(("program", "day_0"), [(0, "1960-01-01"), (1, "1899-12-30")])
def test_the_advice_on_day_numbers_works(program, day_0):
    start, stop = ((dates - pd.Timestamp(day_0)).dt.days for dates in (ENROLLED, EXIT))
    for time, origin in [(stop, start), (stop, ENROLLED), map(pd.to_datetime, (stop, start))]:
        with pytest.raises(ValueError, match='unit="D"') as error:
            make_outcome(EVENT, time, origin=origin, unit="days")
    advised = re.findall(r'origin="([\d-]+)"', str(error.value))[program]
    start, stop = (pd.to_datetime(days, unit="D", origin=advised) for days in (start, stop))
    assert (start == ENROLLED).all()
    assert (make_outcome(EVENT, stop, origin=start, unit="days")["time"] == DAYS).all()


@pytest.mark.parametrize("text", [".a", ".Z", "._", "#NULL!", "#DIV/0!", r"\N"])
@pytest.mark.parametrize("values", [["yes", "no"], ["never", "former"], ["1.5", "2.5"]])
@pytest.mark.parametrize("dtype", [str, "category"])
def test_other_programs_missing_values_are_not_levels(text, values, dtype):
    with pytest.raises(ValueError, match=f"1 NaN in column 'x'. The text {re.escape(repr(text))}"):
        learn(pd.Series([*values * 3, text], dtype=dtype))


def test_a_dash_is_a_level_only_beside_a_plus():
    assert learn(["+", "-", "-"]).names == ["x[-]"]
    for dash in ("-", " -- ", "\N{EN DASH}"):
        with pytest.warns(SknccsWarning, match="often stands for a missing value"):
            learn(["yes", "no", dash, "no"])


def from_stata(values, labels):
    file = io.BytesIO()
    pd.DataFrame({"x": values}).to_stata(file, value_labels={"x": labels}, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))["x"]


def test_statas_missing_value_objects_are_gaps():
    file = io.BytesIO()
    pd.DataFrame({"x": coded(Z, np.nan)}).to_stata(file, write_index=False)
    with pytest.raises(ValueError, match="6 NaN in column 'x'"):
        learn(pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)["x"])


def test_one_value_label_does_not_make_a_measurement_categorical():
    with pytest.warns(SknccsWarning, match="only 'refused' is not.*pd.to_numeric"):
        learn(from_stata(coded(RNG.integers(40, 70, N), 999), {999: "refused"}))
    with pytest.raises(ValueError, match="only 'refused' is not"):
        learn(from_stata(coded(RNG.integers(100, 300, N), 999), {999: "refused"}))
    assert len(learn(from_stata(RNG.integers(0, 6, N), {5: "5 or more"})).names) == 5
    assert len(learn(pd.Categorical(RNG.integers(0, 12, N))).names) == 11


def test_a_join_that_matched_no_label_is_named():
    cohort = pd.DataFrame({"age": 60 + Z}, index=[f"{i:04}" for i in range(N)])
    lab = pd.DataFrame({"marker": Z}, index=[f"S{i}" for i in range(N)])
    design = NCCSampler(random_state=0).fit(cohort, Y).design_
    with pytest.raises(ValueError, match="'marker'. A join that matched no label") as error:
        IPWCoxRegressor().fit(*design.align(cohort.join(lab)))
    assert "drop_unmeasured" not in str(error.value)
    with pytest.raises(ValueError, match="no row for any"):
        design.align(lab)
    with pytest.raises(ValueError, match="A join that matched no label"):
        make_outcome(EVENT, cohort.join(lab)["marker"])
