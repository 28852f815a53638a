"""Write the manual's example tables, and its one picture of them. Everyone in them is simulated.

Run from anywhere: python docs/data/make_tables.py. Then refresh the outputs that the pages show
with: python -m tests.test_docs.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from sknccs import CaseCohortSampler, NCCSampler, make_outcome
from sknccs.plotting import DesignDisplay

FOLDER = Path(__file__).parent
N = 3_000
YEAR = 365.25


def write(table, name, index=True):
    table.to_csv(FOLDER / f"{name}.csv", index=index, lineterminator="\n")


def yes_no(flags):
    return np.where(flags, "yes", "no")


def days(numbers):
    return pd.to_timedelta(np.ceil(np.asarray(numbers)), unit="D")


def simulate(rng):
    """Everything about everyone, of which each table shows a part."""
    people = pd.DataFrame(
        {
            "sex": rng.choice(["female", "male"], N),
            "region": rng.choice(["north", "south"], N),
            "age": rng.integers(45, 75, N),
            "smoker": yes_no(rng.random(N) < 0.25),
            "marker": rng.normal(size=N).round(2),
            "enrolled": pd.Timestamp("2004-01-01") + days(rng.uniform(0, 4 * YEAR, N)),
        },
        index=pd.Index([f"P{number:04d}" for number in range(1, N + 1)], name="id"),
    )
    people["born"] = people["enrolled"] - days((people["age"] + rng.uniform(0, 0.99, N)) * YEAR)
    closed = (pd.Timestamp("2019-12-31") - people["enrolled"]).dt.days
    people["last_day"] = np.minimum(closed, np.ceil(rng.exponential(40 * YEAR, N)))
    risk = 0.06 * (people["age"] - 60) + 0.5 * (people["sex"] == "male")
    risk += 0.6 * (people["smoker"] == "yes")
    for disease, rate, effect in [("chd", 0.0035, 0.5), ("stroke", 0.002, 0.3)]:
        onset = np.ceil(rng.exponential(YEAR / (rate * np.exp(risk + effect * people["marker"]))))
        people[disease] = yes_no(onset <= people["last_day"])
        people[f"{disease}_day"] = np.minimum(onset, people["last_day"])
        people[f"{disease}_years"] = (people[f"{disease}_day"] / YEAR).round(3)
    return people


def outcome(people, disease):
    return make_outcome(people[disease], people[f"{disease}_day"] / YEAR)


def draw(sampler, people, disease="chd"):
    return sampler.fit(people, outcome(people, disease)).design_


def as_sttocc(sets):
    columns = {"id": sets["subject"], "_case": sets["is_case"] * 1, "_set": sets["set"] + 1}
    return pd.DataFrame(columns).assign(_time=sets["time"].round(4)).sort_values(["_set", "_case"])


def write_registers(people):
    exits = {d: people["enrolled"] + days(people[f"{d}_day"]) for d in ("chd", "stroke")}
    known = people[["sex", "region", "born", "enrolled", "age", "smoker"]]
    write(known.assign(exit=exits["chd"], chd=people["chd"]), "register")
    write(pd.DataFrame({"exit": exits["stroke"], "stroke": people["stroke"]}), "stroke_register")


def write_main_study(people, design, rng):
    sets = design.sets
    write(as_sttocc(sets), "sets", index=False)
    ccwc = {
        "Set": sets["set"] + 1,
        "Map": people.index.get_indexer(sets["subject"]) + 1,
        "Time": sets["time"].round(4),
        "Fail": sets["is_case"] * 1,
    }
    write(pd.DataFrame(ccwc), "sets_ccwc", index=False)

    lab = people.loc[design.subjects, ["marker"]].sample(frac=1, random_state=rng)
    write(lab, "lab")
    failed = rng.random(len(lab)) < np.where(people.loc[lab.index, "chd"] == "yes", 0.05, 0.25)
    write(lab.astype(object).mask(failed[:, None], "failed"), "lab_with_failures")

    members = people.loc[sets["subject"], ["sex", "age", "marker", "chd", "chd_years"]]
    matched = pd.DataFrame({"set": sets["set"] + 1, "case": sets["is_case"] * 1})
    matched = matched.assign(n_at_risk=sets["n_at_risk"]).join(members.reset_index())
    write(matched.rename(columns={"chd_years": "years"}), "matched_file", index=False)


def write_other_studies(people, rng):
    fractions = {"female": 1.0, "male": 0.5}
    design = draw(NCCSampler(2, match="sex", case_fraction=fractions, random_state=rng), people)
    cases = design.sets.query("is_case")["subject"]
    role = np.where(design.subjects.isin(cases), "case", "control")
    write(people.loc[design.subjects].assign(role=role)[["role", "marker"]], "some_cases")

    design = draw(CaseCohortSampler(400, strata="sex", random_state=rng), people)
    sample = people.loc[design.subjects].assign(
        subcohort=yes_no(design.subjects.isin(design.subcohort))
    )
    write(sample[["subcohort", "marker"]], "case_cohort")

    invited = people.loc[draw(NCCSampler(3, match="sex", random_state=rng), people).subjects]
    declined = (invited["region"] == "north") & (rng.random(len(invited)) < 0.6)
    write(invited.loc[~declined | (invited["chd"] == "yes"), ["marker"]], "participants")

    north = people[people["region"] == "north"]
    design = draw(NCCSampler(2, random_state=rng), north, "stroke")
    write(as_sttocc(design.sets), "stroke_sets", index=False)
    write(people.loc[design.subjects, ["marker"]], "stroke_lab")


def write_substudy(people, rng):
    """Two in three cases, and two others for each, within sex and age band."""
    measured = []
    for _, stratum in people.groupby(["sex", people["age"] >= 60]):
        cases = stratum.query("chd == 'yes'").sample(frac=2 / 3, random_state=rng)
        measured += [cases, stratum.query("chd == 'no'").sample(2 * len(cases), random_state=rng)]
    write(pd.concat(measured)[["marker"]].sort_index(), "substudy")


def write_reuse(people, design, rng):
    strokes = people[people["stroke"] == "yes"]
    write(strokes.loc[~strokes.index.isin(design.subjects), ["marker"]], "lab_new_cases")

    def renumber(table, prefix):
        labels = pd.Index([f"{prefix}{k + 1:03d}" for k in range(len(table))], name="number")
        return table.sample(frac=1, random_state=rng).set_axis(labels)

    columns = ["sex", "age", "marker", "chd", "chd_years", "stroke", "stroke_years"]
    write(renumber(people.loc[design.subjects, columns], "S"), "unlinked_sample")
    write(renumber(strokes[[*columns[:3], *columns[5:]]], "N"), "unlinked_new_cases")
    register = people[["sex", "chd", "chd_years"]].sort_values(["sex", "chd_years"], kind="stable")
    write(register, "unlinked_register", index=False)


def write_several_rows(people, design, rng):
    sample = people.loc[design.subjects]
    visits = sample.merge(pd.Series([0, 1826, 3652], name="start"), how="cross")
    visits = visits.set_axis(sample.index.repeat(3)).query("start < chd_day")
    stop = np.minimum(visits["start"] + 1826, visits["chd_day"]).where(
        visits["start"] < 3652, visits["chd_day"]
    )
    table = {
        "from": visits["enrolled"] + days(visits["start"]),
        "to": visits["enrolled"] + days(stop),
        "chd": yes_no((visits["chd"] == "yes") & (stop == visits["chd_day"])),
        "marker": (visits["marker"] + rng.normal(0, 0.2, len(visits))).round(2),
    }
    write(pd.DataFrame(table), "visits")

    eyes = sample.loc[sample.index.repeat(2)]
    pressure = rng.normal(16, 3, len(eyes)).round()
    frailty = rng.gamma(2, 0.5, len(sample)).repeat(2)
    onset = rng.exponential(1 / (0.015 * frailty * np.exp(0.15 * (pressure - 16))))
    last = eyes["last_day"] / YEAR
    table = {
        "eye": ["left", "right"] * len(sample),
        "pressure": pressure.astype(int),
        "years": np.minimum(onset, last).round(3),
        "glaucoma": yes_no(onset <= last),
    }
    write(pd.DataFrame(table), "eyes")


def write_assay_results(people, design):
    """Two readings of each well's sample, as a laboratory's spreadsheet saves them."""
    rng = np.random.default_rng(1)
    layout = design.plate_layout(48, reserved=4, random_state=0).rename(columns={"subject": "id"})
    drift = rng.normal(0, 0.8, layout["plate"].max() + 1)[layout["plate"]]
    level = people["marker"][layout["id"]].to_numpy() + drift
    failed, readings = rng.random(len(layout)) < 0.02, []
    for name in ("first", "second"):
        value = pd.Series(np.exp(level + rng.normal(0, 0.1, len(layout))))
        text = value.map("{:.2f}".format).mask(value < 0.3, "<0.30").mask(value > 25, ">25")
        blank = failed | (rng.random(len(layout)) < 0.02)
        readings.append(layout.assign(reading=name, result=text.str.replace(".", ",").mask(blank)))
    table = pd.concat(readings).sort_values(["plate", "well"], kind="stable")
    table.to_csv(FOLDER / "assay_results.csv", sep=";", index=False, lineterminator="\n")


def main():
    rng = np.random.default_rng(0)
    people = simulate(rng)
    design = draw(NCCSampler(2, match="sex", random_state=0), people)
    write_registers(people)
    write_main_study(people, design, rng)
    write_other_studies(people, rng)
    write_reuse(people, design, rng)
    write_several_rows(people, design, rng)
    write_substudy(people, rng)
    write_assay_results(people, design)
    figure = DesignDisplay.from_design(design, by=people["smoker"]).figure_
    figure.savefig(FOLDER.parent / "images" / "diagnostics.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main()
