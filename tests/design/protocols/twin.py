"""Cohorts with several rows for each person, and a slow and obvious account of any protocol."""

import numpy as np
import pandas as pd

from sknccs import make_outcome


def split_cohort(seed, n=40, most_rows=3, event_rate=0.25):
    """Rows in random order, with ties, gaps, and matching values that change from row to row."""
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n):
        start, n_rows = rng.integers(0, 5), rng.integers(1, most_rows + 1)
        for k in range(n_rows):
            stop = start + rng.integers(1, 1 + 9 // n_rows)
            event = k == n_rows - 1 and (person == 0 or rng.random() < event_rate)
            rows.append((f"p{person}", float(start), float(stop), event))
            start = stop + (rng.random() < 0.15)
    table = pd.DataFrame(rows, columns=["id", "entry", "exit", "event"]).assign(
        site=rng.integers(0, 2, len(rows)),
        exposed=np.arange(len(rows)) % 3 == 0,
        age=rng.integers(40, 50, len(rows)),
        bmi=rng.integers(22, 30, len(rows)),
        marker=rng.normal(size=len(rows)),
    )
    table = table.sample(frac=1, random_state=seed).reset_index(drop=True)
    return table, make_outcome(table["event"], table["exit"], table["entry"])


def replay(table, sets, n_controls, match=None, caliper=None, counter_match=None, **rule):
    """Check each set against the rule. Returns the inclusion probabilities, and the sets' table.

    The table is `sets` with `n_at_risk` and `counter_offset` worked out again.
    """
    rows = list(table.itertuples())
    case_row = {row.id: row for row in rows if row.event}
    exits = {(row.id, row.exit) for row in rows}
    missed, drawn = dict.fromkeys(table["id"], 1.0), set()
    sets = sets.assign(n_at_risk=0, counter_offset=0.0)

    def is_eligible(row, case):
        enters = rule.get("entry_ties") == "include" and (row.id, row.entry) not in exits
        tied = row.event and row.exit == case.exit
        return (
            row.id != case.id
            and (row.entry < case.exit <= row.exit or (enters and row.entry == case.exit))
            and not (tied and rule.get("tied_cases") == "exclude")
            and not (row.id in case_row and rule.get("later_cases") == "exclude")
            and (match is None or getattr(row, match) == getattr(case, match))
            and all(
                abs(getattr(row, c) - getattr(case, c)) <= w for c, w in (caliper or {}).items()
            )
        )

    def level_of(row):
        return None if counter_match is None else getattr(row, counter_match)

    levels = {level_of(row) for row in rows}
    for _, members in sets.groupby(["time", "set"]):
        case = case_row[members["subject"].iloc[0]]
        controls, n_at_risk = set(members["subject"].iloc[1:]), 1
        assert len(controls) == len(members) - 1
        for level in levels:
            pool = {row.id for row in rows if level_of(row) == level and is_eligible(row, case)}
            left = pool if rule.get("reuse_controls", True) else pool - drawn
            own = level == level_of(case)
            wanted, taken = (n_controls + 1) // len(levels) - own, controls & left
            assert len(taken) == min(wanted, len(left))
            for person in pool if wanted else ():
                missed[person] *= max(1 - wanted / max(len(left), 1), 0)
            in_level = members.index[members["subject"].isin(taken | ({case.id} if own else set()))]
            if len(in_level):
                sets.loc[in_level, "counter_offset"] = np.log((len(pool) + own) / len(in_level))
            controls, drawn, n_at_risk = controls - taken, drawn | taken, n_at_risk + len(left)
        assert not controls
        sets.loc[members.index, "n_at_risk"] = n_at_risk
    return pd.Series({p: 1 - q * (p not in case_row) for p, q in missed.items()}), sets
