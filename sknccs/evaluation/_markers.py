"""The hazard ratios of what an extended model adds, and their Wald test."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._protocol import cause_specific, ends_in_fixed, fitted_hazards, is_fixed, unwrap
from sknccs._tables import Covariates, as_frame, column_positions, examples
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.evaluation._out_of_fold import Candidate
from sknccs.evaluation._refitting import coefficients, refit
from sknccs.evaluation._wald import WaldTest, residuals, wald_test


class MarkerEvidence(NamedTuple):
    """The markers' rows of the extended model's summary, their test, and why either is absent."""

    hazard_ratios: pd.DataFrame | None
    test: WaldTest | None
    note: str = ""


def weigh_markers(
    base: Candidate, extended: Candidate, y: Array, markers: Any, confidence: float
) -> MarkerEvidence:
    """Fit both models to all the rows, and test the coefficients that only the extended has."""
    if ends_in_fixed(extended.estimator):
        return _absent("the extended model is not fitted here, so its variance is not known.")
    fitted = refit(extended.estimator, extended.X, y)
    model, X = cause_specific(fitted, extended.X)
    if (hazards := fitted_hazards(model)) is None:
        return _absent(f"the extended model, {type(model).__name__}, has no hazard ratios.")
    if hazards.fit.penalised:
        return _absent("the extended model is penalised, and a test would ignore its shrinkage.")
    matrix, nested = hazards.matrix(X), True
    table = model.summary(confidence)
    if model is unwrap(fitted, extended.X)[0]:
        table = table.set_axis(pd.Index(list(coefficients(fitted)), name=table.index.name))
    if markers is not None:
        added = _named(markers, table.index, model, X)
    else:
        known = _base_matrix(base, y)
        if known is None:
            return _absent(
                "it is not known which columns the base model lacks. Name them in `markers`."
            )
        # Columns are compared by value, since a pipeline may rename or rescale them.
        added = np.flatnonzero(_outside_span(matrix, known))
        nested = not _outside_span(known, np.delete(matrix, added, axis=1)).any()
    if not len(added):
        return _absent("the extended model has no column that the base model lacks.")
    table = table.iloc[added]
    if (unestimated := table["coefficient"].isna()).any():
        return _absent(
            f"{examples(table.index[unestimated])} has no coefficient in the extended model, "
            "being matched or stratified on."
        )
    if not nested:
        return _absent(
            "the models are not nested, since the extended model lacks some of the base model's "
            "columns. If it should have them, add them to `extended`.",
            table,
        )
    try:
        test = wald_test(model.coef_[added], model.covariance_[np.ix_(added, added)])
    except ValueError as error:
        return MarkerEvidence(table, None, f"No Wald test. {error}")
    return MarkerEvidence(table, test)


def _absent(reason: str, table: pd.DataFrame | None = None) -> MarkerEvidence:
    return MarkerEvidence(table, None, f"No Wald test: {reason}")


def model_columns(fitted: Any, X: Any) -> Floats | None:
    """The columns that a fitted model's last step gets, if they can be read as numbers."""
    model, X = cause_specific(fitted, X)
    if (hazards := fitted_hazards(model)) is not None:
        return hazards.matrix(X)
    try:
        return Covariates.learn(X)[1] if hasattr(model, "coef_") else None
    except ValueError:
        return None


def _base_matrix(base: Candidate, y: Array) -> Floats | None:
    if is_fixed(base.estimator):
        return None
    return model_columns(refit(base.estimator, base.X, y), base.X)


def _outside_span(columns: Floats, others: Floats) -> Bools:
    """Whether each column is more than a constant plus a combination of the others."""
    columns, others = columns - columns.mean(axis=0), others - others.mean(axis=0)
    left = np.linalg.norm(residuals(columns, others), axis=0)
    return left > 1e-6 * np.linalg.norm(columns, axis=0)


def _named(markers: Any, names: pd.Index, model: Any, X: Any) -> Ints:
    """The positions of the coefficients of these columns, or terms; one may have several."""
    covariates = fitted_hazards(model).covariates
    if getattr(model, "formula", None) is not None:
        terms = {term.name: term.columns for term in covariates.terms}
        listed = [markers] if isinstance(markers, str) else list(np.atleast_1d(markers))
        if any(name in terms and name not in as_frame(X).columns for name in listed):
            if unknown := [name for name in listed if name not in terms]:
                raise ValueError(
                    f"`markers` mixes terms with {examples(unknown)}. Name either columns of `X` "
                    f"or terms of the formula: {examples(list(terms), 20)}."
                )
            return np.unique(np.concatenate([terms[name] for name in listed]))
    elif not hasattr(model, "feature_names_in_") and len(names) == model.n_features_in_:
        return np.array(column_positions(names, markers, "markers"), dtype=np.intp)
    positions = column_positions(as_frame(X).columns, markers, "markers")
    return np.flatnonzero(covariates.uses[:, positions].any(axis=1))
