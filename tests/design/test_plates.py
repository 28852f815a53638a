"""The list of plates and wells."""

import numpy as np
import pytest

from sknccs import DesignWarning, NCCSampler
from sknccs.datasets import make_salim_cohort
from tests.design.every_design import cohort, designs

DESIGN = NCCSampler(2, random_state=0).fit(*make_salim_cohort(20_000, random_state=0)).design_


def n_split(design, layout):
    sets = design.sets.merge(layout, on="subject")
    return (sets.groupby("set")["plate"].nunique() > 1).sum()


@pytest.mark.filterwarnings("ignore:.*not on one plate")
@pytest.mark.parametrize("name", designs())
def test_every_subject_gets_one_well(name):
    design = designs()[name]
    layout = design.plate_layout(24, reserved=4, random_state=0)
    assert list(layout) == ["subject", "plate", "well"]
    assert sorted(layout["subject"]) == sorted(design.subjects)
    assert not layout.duplicated(["plate", "well"]).any() and layout["well"].between(1, 20).all()
    assert layout.equals(design.plate_layout(24, reserved=4, random_state=0))


def test_sets_stay_whole_on_few_plates_in_random_order():
    layout = DESIGN.plate_layout(reserved=6, random_state=0)
    assert DESIGN.sets["subject"].duplicated().any() and n_split(DESIGN, layout) == 0
    assert layout["plate"].max() <= np.ceil(len(layout) / 90) + 1
    sets = DESIGN.sets.merge(layout, on="subject")
    assert abs(sets["time"].corr(sets["plate"])) < 0.15
    case_is_first = sets.sort_values("well").groupby("set")["is_case"].first()
    assert case_is_first.mean() == pytest.approx(1 / 3, abs=0.06)


def test_it_says_how_many_linked_sets_did_not_fit():
    design = designs()["sampled"]
    with pytest.warns(DesignWarning, match="not on one plate") as seen:
        layout = design.plate_layout(8, random_state=0)
    assert str(seen[0].message).startswith(f"{n_split(design, layout)} of the")


@pytest.mark.parametrize("name", ["case_cohort", "two_phase", "indicator"])
def test_without_sets_the_cases_are_spread_evenly(name):
    layout = designs()[name].plate_layout(20, random_state=0)
    is_case = cohort()["event"][layout["subject"]].to_numpy()
    assert np.ptp(np.bincount(layout["plate"] - 1, is_case)) <= 1
    assert layout["plate"].max() == np.ceil(len(layout) / 20)


def test_people_who_were_assayed_already_get_no_well():
    layout = DESIGN.plate_layout(exclude=DESIGN.subjects[100:])
    assert set(layout["subject"]) == set(DESIGN.subjects[:100])
    assert DESIGN.plate_layout(exclude=DESIGN.subjects).empty


@pytest.mark.parametrize(
    ("wells", "reserved", "message"), [(96, 96, "smaller"), (9.5, 0, "whole"), (4, 2, "room for 2")]
)
def test_refusals(wells, reserved, message):
    with pytest.raises(ValueError, match=message):
        DESIGN.plate_layout(wells, reserved=reserved)
