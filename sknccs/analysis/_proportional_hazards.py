"""The score test of proportional hazards, for weighted and conditional models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc
from sklearn.base import clone

from sknccs._numerics.indexing import by_row
from sknccs._numerics.kaplan_meier import KaplanMeier
from sknccs._numerics.normal import normal_quantile
from sknccs._numerics.splines import natural_spline
from sknccs._protocol import final_input_names, fitted_hazards, is_fixed, layers
from sknccs._tables import examples, read_times
from sknccs._typing import Array, Floats
from sknccs._warnings import warn
from sknccs.models._api import (
    FittedHazards,
    FittedLikelihood,
    Score,
    chi_squared,
    has_scores,
)
from sknccs.outcome._api import Outcome, check_same_order
from sknccs.plotting._api import ResidualPanel, SchoenfeldDisplay

_TRANSFORMS = ("km", "rank", "identity", "log")
_KNOT_QUANTILES = (0.05, 0.35, 0.65, 0.95)
_MOST_LEVERAGE = 0.75


def proportional_hazards_test(
    estimator: Any, X: Any, y: Array, *, transform: Any = "km", times: ArrayLike | None = None
) -> ProportionalHazardsResult:
    """Test whether a model's hazard ratios change over time.

    For each term, and for all together, this is the score test of adding the term's product with
    a function g of time (Grambsch and Therneau 1994). A weighted model's score is compared with
    its design variance, corrected for leverage, and that of `LangholzBorgan` with the conditional
    likelihood's information. On a full cohort it is R's ``cox.zph``.

    Parameters
    ----------
    estimator : IPWCoxRegressor, CaseCohortCox or LangholzBorgan
        Or a pipeline or search that ends in one, without a penalty. A clone is fitted.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
    transform : {"km", "rank", "identity", "log"} or callable, default="km"
        The function g: the weighted Kaplan-Meier curve just before t, the weighted rank of t
        among the exit times, t itself, its logarithm, or a function of an array of times. Where
        `y` has no weights, the first two are the rank among the cases' times.
    times : array-like of shape (n,), optional
        For a design from `NCCDesign.from_matched`, which has no times of its own: when each row's
        person became a case. The other rows are not read.

    Returns
    -------
    result
        ``result.to_frame()`` has `statistic`, `df` and `p_value`, with a row for each term and a
        last one, "global". ``result.plot()`` draws the scaled Schoenfeld residuals.

    References
    ----------
    Grambsch PM, Therneau TM. Proportional hazards tests and diagnostics based on weighted
    residuals. Biometrika 1994; 81: 515-526.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, proportional_hazards_test
    >>> from sknccs.datasets import load_flchain
    >>> X, y = NCCSampler(2, random_state=0).fit_resample(*load_flchain())
    >>> model = IPWCoxRegressor(formula="spline(age) + sex + log_kappa")
    >>> proportional_hazards_test(model, X, y).to_frame()["df"].to_dict()
    {'spline(age)': 3, 'sex': 1, 'log_kappa': 1, 'global': 5}
    """
    if not (callable(transform) or (isinstance(transform, str) and transform in _TRANSFORMS)):
        raise ValueError(
            f"`transform` must be one of {examples(_TRANSFORMS)} or a function, not {transform!r}."
        )
    _check_estimator(estimator)
    check_same_order(X=X, times=times)
    *wrappers, model = layers(clone(estimator).fit(X, y))
    fitted = fitted_hazards(model)
    fit = fitted.fit
    if fit.penalised:
        raise ValueError(
            "A penalised fit does not solve the score equations that the test of proportional "
            "hazards starts from. Test the model with `alpha=0`."
        )
    row_time = _row_times(fit.outcome, times)
    parts = [_TimeScores(likelihood, row_time) for likelihood in fit.likelihoods]
    if not any(len(part.columns) for part in parts):
        raise ValueError(
            "The model has strata only, or offsets, so there is no hazard ratio to test."
        )
    g = _time_function(transform, fit.outcome, row_time)
    terms, names = _names(fitted, wrappers)
    return ProportionalHazardsResult(_table(fit, parts, g, terms), fit, parts, terms, names)


class ProportionalHazardsResult:
    """What `proportional_hazards_test` returns. It holds the fitted model's training rows."""

    def __init__(
        self,
        table: pd.DataFrame,
        fit: Any,
        parts: list[_TimeScores],
        terms: dict[str, Array],
        names: list[str],
    ) -> None:
        self._table, self._fit, self._parts = table, fit, parts
        self._terms, self._names = terms, names

    def to_frame(self) -> pd.DataFrame:
        """`statistic`, `df` and `p_value` for each term that has coefficients, and "global"."""
        return self._table.copy()

    def __repr__(self) -> str:
        formats = {"statistic": "{:.2f}".format, "p_value": "{:.3g}".format}
        return f"Test of proportional hazards\n{self._table.to_string(formatters=formats)}"

    def plot(
        self, terms: Any = None, *, ax: Any = None, confidence: float = 0.95, residuals: bool = True
    ) -> Any:
        """Draw each coefficient's scaled Schoenfeld residuals against time.

        The curve through them is a natural cubic spline, which estimates the log hazard ratio at
        each time. Under proportional hazards it is flat, at the dotted line.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms or coefficients to show; by default all. Each coefficient gets a panel.
        ax : matplotlib Axes or array of them, optional
            One for each panel. By default those of a new figure.
        confidence : float, default=0.95
            The level of the curve's pointwise band, which allows for the design.
        residuals : bool, default=True
            With False only the curves are drawn, on axes that fit them.

        Returns
        -------
        display
            With `panels`, which hold the numbers, `ax_` and `figure_`.
        """
        z, wanted = normal_quantile(confidence), self._columns_of(terms)
        panels = {
            column: panel
            for part in self._parts
            for column, panel in _panels(self._fit, part, self._names, z).items()
        }
        follow_up = self._fit.outcome.follow_up
        display = SchoenfeldDisplay([panels[j] for j in wanted], follow_up.unit, follow_up.is_age)
        return display.plot(ax, residuals=residuals)

    def _columns_of(self, terms: Any) -> list[int]:
        every = [j for columns in self._terms.values() for j in columns.tolist()]
        if terms is None:
            return every
        known = {self._names[j]: [j] for j in every} | self._terms
        terms = [terms] if isinstance(terms, str) else list(terms)
        if not terms or not set(terms) <= set(known):
            raise ValueError(f"`terms` must be some of {examples(self._terms, 20)}, not {terms!r}.")
        return [int(j) for term in terms for j in known[term]]


class _TimeScores:
    """One likelihood's scores for adding the products x g(t), for any function g of time.

    That is its score when each event's term is multiplied by g(t). Results have one entry for each
    of `columns`, the columns of the model's matrix whose coefficients this likelihood gives.
    """

    def __init__(self, likelihood: FittedLikelihood, row_time: Floats) -> None:
        self._likelihood, self._own = likelihood, np.flatnonzero(likelihood.owns)
        self.columns, self.is_model_based = likelihood.columns[self._own], likelihood.is_model_based
        self.time, self.weight = row_time[likelihood.event_row], likelihood.event_weight
        # The fit shrinks a person's residual by about the root of 1 minus their leverage, so with a
        # skewed covariate and few controls the plain sandwich is too small. This correction is HC2.
        self._inflation = 1 / np.sqrt(1 - np.minimum(likelihood.leverage, _MOST_LEVERAGE))
        self._plain = likelihood.score()
        # A caliper variable may have no information in the conditional likelihood.
        self._inverse = np.linalg.pinv(self._plain.information, hermitian=True).astype(float)
        self._to_coef = (self._inverse / likelihood.scale)[:, self._own]

    def _efficient(self, g: Floats) -> Score:
        """The score for x g(t), less its regression on the score for x.

        Adding a constant to g leaves that unchanged, so g is moved to be positive.
        """
        spread = np.ptp(g)
        score = self._likelihood.score(1 + (g - g.min()) / spread)
        slope = self._inverse @ score.information
        return Score(
            spread * (score.value - self._plain.value @ slope),
            spread**2 * score.information @ slope,
            spread * (score.contributions - self._plain.contributions @ slope),
        )

    def score(self, g: Floats) -> tuple[Floats, Floats]:
        """The efficient score for x g(t) and its contributions, given g at each of `time`."""
        score = self._efficient(g)
        return score.value[self._own], by_row(self._inflation, score.contributions[:, self._own])

    def information(self, g: Floats) -> Floats:
        """The model-based variance of `score`."""
        factor = 1 + (g - g.min()) / np.ptp(g)
        cross, square = (self._likelihood.score(f).information for f in (factor, factor**2))
        left = square - cross @ self._inverse @ cross
        return np.ptp(g) ** 2 * left[np.ix_(self._own, self._own)]

    @property
    def scaled_residuals(self) -> Floats:
        """Each event's estimate of the coefficients at its time, minus the fitted ones."""
        return self.weight.sum() * self._likelihood.schoenfeld_residuals @ self._to_coef

    def mean_contributions(self, g: Floats | None) -> Floats:
        """Contributions to the weighted mean of `scaled_residuals` times a g whose mean is 0.

        With None, those to the coefficients themselves.
        """
        score = self._plain if g is None else self._efficient(g)
        return by_row(self._inflation, score.contributions @ self._to_coef)


def _check_estimator(estimator: Any) -> None:
    parts = list(layers(estimator))
    found = next(filter(is_fixed, parts), parts[-1])
    if is_fixed(found) or not has_scores(found):
        raise TypeError(
            "`estimator` must be an `IPWCoxRegressor`, `CaseCohortCox` or `LangholzBorgan` that "
            f"can be refitted, or a pipeline that ends in one, not a {type(found).__name__}. Test "
            "one of those with the same covariates; with competing causes, one cause at a time."
        )


def _row_times(outcome: Outcome, times: Any) -> Floats:
    """Each training row's time, from the user if the design has none."""
    own, event = outcome.follow_up.time, outcome.follow_up.event
    if not np.isnan(own).any():
        if times is not None:
            raise ValueError("`times` is for designs from `from_matched`. This `y` has its own.")
        return own
    if times is None:
        raise ValueError(
            "A design from `NCCDesign.from_matched` has no times, which the test needs. Align the "
            "column of the cases' times along with `X`, and pass it as `times=`."
        )
    values = times if isinstance(times, pd.Series) else pd.Series(np.asarray(times).ravel())
    if len(values) != len(own):
        raise ValueError(f"`times` has {len(values):,} values but `y` has {len(own):,} rows.")
    row_time = own.copy()
    row_time[event] = read_times(values[event], "`times`")
    return row_time


def _time_function(
    transform: Any, outcome: Outcome, row_time: Floats
) -> Callable[[Floats], Floats]:
    """The function g, for arrays of event times."""
    if callable(transform):
        return transform
    if transform in ("identity", "log"):
        return np.log if transform == "log" else np.asarray
    rows, weight = outcome.follow_up, outcome.weight
    if np.isnan(weight).any():
        transform, weight = "rank", rows.event.astype(float)
    used = weight > 0
    if transform == "rank":
        grid, place = np.unique(row_time[used], return_inverse=True)
        total = np.bincount(place, weight[used])
        values = np.cumsum(total) - total / 2
    else:
        curve = KaplanMeier(rows.time, rows.event & used, rows.entry)
        grid, surviving = curve.times, 1 - curve.hazard(weight)
        # Under delayed entry an early risk set may fail whole, which would leave the curve flat.
        values = 1 - np.cumprod(
            np.r_[1, np.where(surviving > 1e-9, surviving, 1)[:-1]], dtype=float
        )
    return lambda time: np.interp(time, grid, values)


def _names(fitted: FittedHazards, wrappers: list[Any]) -> tuple[dict[str, Array], list[str]]:
    """The estimated columns of each term that has any, and the name of every column."""
    covariates, estimated = fitted.covariates, ~np.isnan(fitted.fit.coef)
    names, labels = list(covariates.names), [term.name for term in covariates.terms]
    if covariates.feature_names is None and names == labels:
        from_pipeline = final_input_names(wrappers)
        if from_pipeline is not None and len(from_pipeline) == len(names):
            names = labels = list(map(str, from_pipeline))
    columns = [term.columns[estimated[term.columns]] for term in covariates.terms]
    return {label: own for label, own in zip(labels, columns, strict=True) if len(own)}, names


def _table(
    fit: Any, parts: list[_TimeScores], g: Callable[[Floats], Floats], terms: dict[str, Array]
) -> pd.DataFrame:
    values = [_evaluate(g, part.time) for part in parts]
    scores, contributions = zip(*map(_TimeScores.score, parts, values), strict=True)
    if len(parts) == 1 and parts[0].is_model_based:
        variance = parts[0].information(values[0])
    else:
        variance = fit.covariance_of(np.hstack(contributions))
    columns, score = np.concatenate([part.columns for part in parts]), np.concatenate(scores)
    tested = [np.isin(columns, own) for own in (*terms.values(), columns)]
    table = pd.DataFrame(
        {
            "statistic": [chi_squared(score[own], variance[np.ix_(own, own)]) for own in tested],
            "df": np.sum(tested, axis=1),
        },
        index=pd.Index([*terms, "global"], name="term"),
    )
    if len(failed := table.index[table["statistic"].isna()]):
        warn(
            f"There is no test of proportional hazards for {examples(failed)}: too few events "
            "tell how those coefficients change over time. Merge rare levels, or use fewer terms.",
            key=("no test of proportional hazards", *failed),
        )
    return table.assign(p_value=chdtrc(table["df"], table["statistic"]))


def _evaluate(g: Callable[[Floats], Floats], time: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.asarray(g(time), dtype=float)
    if values.shape != time.shape or not np.isfinite(values).all():
        raise ValueError(
            f"`transform` must give a finite number for each event time, from {time.min():g} to "
            f"{time.max():g}. For times of 0 or less, use 'km' in place of 'log'."
        )
    if not np.ptp(values):
        raise ValueError(
            "`transform` has the same value at every event time, so no change over time can be "
            "seen. The events need several distinct times."
        )
    return values


def _panels(fit: Any, part: _TimeScores, names: list[str], z: float) -> dict[int, ResidualPanel]:
    """For each of the part's columns, the residuals and their weighted regression on a spline."""
    share = part.weight / part.weight.sum()
    grid = np.linspace(part.time.min(), part.time.max(), 200)
    basis, on_grid = _orthonormal_spline(part.time, share, grid)
    residuals = part.scaled_residuals
    curves = on_grid @ (basis.T * share) @ residuals
    contributions = np.stack([part.mean_contributions(g) for g in (None, *basis.T)], axis=1)
    paths, panels = np.column_stack([np.ones(len(grid)), on_grid]), {}
    for k, column in enumerate(part.columns.tolist()):
        variance = np.einsum("ij,ij->i", paths @ fit.covariance_of(contributions[..., k]), paths)
        coef, margin = fit.coef[column], z * np.sqrt(np.maximum(variance, 0))
        curve = coef + curves[:, k]
        panels[column] = ResidualPanel(
            names[column],
            coef,
            part.time,
            coef + residuals[:, k],
            grid,
            curve,
            curve - margin,
            curve + margin,
        )
    return panels


def _orthonormal_spline(time: Floats, share: Floats, grid: Floats) -> tuple[Floats, Floats]:
    """A natural cubic spline basis at `time` and on `grid`, centred and orthonormal at `time`."""
    knots = np.unique(np.quantile(time, _KNOT_QUANTILES, method="nearest"))
    basis = natural_spline(np.r_[time, grid], knots)
    basis -= share @ basis[: len(time)]
    root = np.linalg.cholesky((basis[: len(time)].T * share) @ basis[: len(time)])
    basis = np.linalg.solve(root, basis.T).T
    return basis[: len(time)], basis[len(time) :]
