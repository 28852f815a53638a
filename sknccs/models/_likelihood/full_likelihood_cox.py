"""Cox regression on a whole cohort, in which the markers are measured for some people only."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sknccs._parallel import progress_bar
from sknccs._tables import Covariates, as_frame, column_positions
from sknccs._typing import Bools, Floats
from sknccs._warnings import silenced, warn
from sknccs.design._api import is_full_cohort
from sknccs.exceptions import DesignWarning, NoDesignWarning
from sknccs.models._covariate_model.gaps import Gaps, is_modelled
from sknccs.models._covariate_model.model import IncompleteDataModel
from sknccs.models._likelihood.fit import FullLikelihoodFit, Marker
from sknccs.outcome._api import Outcome, Units

_PROBES, _MANY = 1000, 30  # non-cases that are read; distinct values that make a column continuous
_MAX_MARKERS = 5
_FALSE_ALARMS = 0.003  # the level of the tests of the proxies, and of all coefficients together
_NEGLIGIBLE = 0.5  # standard errors


class FullLikelihoodCox(IncompleteDataModel):
    """Cox regression on the whole cohort, with markers that only a sample has.

    Every column of `X` with missing values is a *marker*; there may be one to five, continuous or
    categorical. With z the other columns, a person whose markers x are measured contributes::

        f(x | z) [dH(t) exp(x b + z c)]^event exp(-H(t) exp(x b + z c))

    to the likelihood, and anyone else the sum of that over what was not measured [1]_ [2]_. The
    coefficients, the baseline H and the markers' distribution f are estimated together. No design
    is needed, and the estimates are more precise than weighted ones, above all for the columns
    that everyone has.

    That maximum is biased when the Cox model is only an approximation, as when an effect fades with
    time. So by default it is shrunk towards a weighted estimate, which has no such bias. With d
    their difference and s its standard error, it moves by ``d * d^2 / (d^2 + s^2)``.

    Parameters
    ----------
    proxies : column name or position, or a list of them, optional
        Columns of `X` that predict the markers but are not covariates, such as a cheaper assay.
        They must not affect the hazard once the markers and covariates are known. Predictions do
        not need them.
    strata : column name or position, or a list of them, optional
        Columns of `X` whose combinations each get a baseline hazard, and no coefficient.
    shrink : bool, default=True
        Whether to move towards the weighted estimate as far as the two disagree, refit the baseline
        there, and use a robust variance. False gives the maximum itself, with the inverse of its
        information: narrower intervals, which hold only if the model is right.
    progress : bool, default=True
        Whether to show a progress bar once the fit has taken a few seconds.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Log hazard ratios, NaN for the columns in `strata`. Proxies have none.
    coef_names_ : ndarray of shape (n_coefficients,)
    covariance_ : ndarray of shape (n_coefficients, n_coefficients)
        It allows for all that is estimated, and for the shrinkage.
    standard_errors_ : ndarray of shape (n_coefficients,)
    reference_time_ : float
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Warns
    -----
    DesignWarning
        If a coefficient differs by more than chance from that of a weighted fit, which needs no
        model of the markers. One of the assumptions below is then likely to be wrong. Also if a
        score test finds that the proxies have an effect of their own, or if the markers are alike
        within strata that are too small to model, or if a column is blank for a whole group.

    Notes
    -----
    Who was measured must depend only on follow-up and on columns of `X`, so **matching variables
    belong in `X`**. Censoring must not depend on the markers, given the other columns.

    The markers' distribution has a free shape. Its location depends on the covariates, the
    proxies, the strata and the time of entry; terms for spread, skew, curves and interactions are
    added where the measured people show a need. With several markers, part of the sum is over
    random draws with a fixed seed. Tied times are handled by Breslow's rule, and with nothing
    missing the fit is Cox's.

    A column that is blank for a whole group, as pack-years are for non-smokers, does not apply to
    that group. If the group has a coefficient or a stratum, its cells count as 0, or as the
    reference level. If one marker nearly determines another, the one that is missing more often is
    ignored for people who lack the other.

    Each person has one row. Predictions are for rows with every covariate.

    References
    ----------
    .. [1] Scheike TH, Juul A. Biostatistics 2004;5:193-206.
    .. [2] Tao R, Zeng D, Lin DY. Journal of the American Statistical Association 2017;112:1468-76.

    Examples
    --------
    >>> from sknccs import FullLikelihoodCox, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> measured = NCCSampler(1, random_state=0).fit(cohort, y).design_.subjects
    >>> X = cohort[["age", "sex"]].assign(log_kappa=cohort["log_kappa"].loc[measured])
    >>> model = FullLikelihoodCox().fit(X, y)
    >>> model.summary()["hazard_ratio"].round(1).to_dict()
    {'age': 1.1, 'sex': 1.4, 'log_kappa': 2.2}
    >>> model.predict_risk_interval(X.dropna().head(3), times=10).upper.shape
    (3,)
    """

    _hazard: FullLikelihoodFit
    _gaps_hint = (
        "This model allows missing values in `fit` only, and predicts for rows that have every "
        "covariate. To score, cross-validate or compare models, use `IPWCoxRegressor` on the "
        "sample, within `MultipleImputation` if that has gaps. Scoring just the complete rows "
        "would be biased."
    )

    def __init__(
        self, *, proxies: Any = None, strata: Any = None, shrink: bool = True, progress: bool = True
    ) -> None:
        self.proxies = proxies
        self.strata = strata
        self.shrink = shrink
        self.progress = progress

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> FullLikelihoodFit:
        if not isinstance(self.shrink, bool | np.bool_):
            raise ValueError(f"`shrink` must be True or False, not {self.shrink!r}.")
        X = as_frame(X)
        outcome = self._read_cohort(X, y, sample_weight)
        gaps = Gaps.find(X)
        proxies = column_positions(X.columns, self.proxies, "proxies")
        keys = column_positions(X.columns, self.strata, "strata")
        if both := sorted(set(proxies) & set(keys)):
            raise ValueError(f"{gaps.names(both)} is in both `proxies` and `strata`. Choose one.")
        gaps.require_complete(
            proxies,
            "`proxies`",
            "Fill them with a constant, and add a proxy that marks those rows.",
        )
        gaps.require_complete(keys, "`strata`", 'Give those people a stratum such as "unknown".')
        self._kept, event = np.delete(np.arange(X.shape[1]), proxies), outcome.follow_up.event
        # Matching can leave a group with no controls, so only its cases show that it is blank.
        has_term = partial(_has_term, gaps, proxies, keys)
        gaps = gaps.without_blank_groups(np.flatnonzero(event), event, has_term)
        _check_markers(gaps, event)

        frame, places = gaps.filled(), np.searchsorted(self._kept, keys).tolist()
        matrix = self._read_covariates(frame.iloc[:, self._kept], places)
        self._note_gaps(gaps, matrix)
        source = self._kept[self._covariates.source]
        for j in _filled_columns(matrix, event):
            if source[j] not in gaps.missing:
                warn(
                    f"Most people without the event have one value of {gaps.names([source[j]])}, "
                    "which almost no case has. If it stands for those who were not measured, make "
                    "it NaN: taken as a measurement, it biases the fit.",
                    key=("filled gaps", X.columns[source[j]]),
                )
        with progress_bar("steps of the fit", None, self.progress) as bar:
            fit = FullLikelihoodFit(
                matrix,
                self._covariates.names,
                outcome,
                [
                    Marker(np.flatnonzero(source == j), missing, gaps.applies(j))
                    for j, missing in gaps.missing.items()
                ],
                Covariates.learn(frame.iloc[:, proxies])[1] if proxies else np.empty((len(X), 0)),
                np.searchsorted(source, keys),
                bool(self.shrink),
                bar.update,
            )
        if outcome.is_sample:  # a perturbed replicate, for which the tests do not hold
            return fit
        if fit.is_clustered:
            warn(
                f"People in the same stratum of {gaps.names(keys)} have similar markers, but many "
                "strata have too few measured people to model that, which biases the markers' "
                "coefficients towards 0. Use `LangholzBorgan` on the sample.",
                DesignWarning,
                key="alike within strata",
            )
        elif fit.proxy_p_value < _FALSE_ALARMS:
            warn(
                f"`proxies` ({gaps.names(proxies)}) predict the event even when the markers are "
                f"allowed for (p = {fit.proxy_p_value:.1g}), which biases the markers' "
                "coefficients. Make them covariates, or drop them. If a marker's effect is not "
                "log-linear, transforming it may also mend this.",
                DesignWarning,
                key="effect of the proxies",
            )
        else:
            _warn_of_disagreement(fit, self._covariates.names, bool(proxies), self.shrink)
        return fit

    def _read_cohort(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> Outcome:
        owner = type(self).__name__
        with silenced(NoDesignWarning):
            _, outcome = self._read_outcome(X, y, None, need_weights=False)
        is_replicate = outcome.is_sample and is_full_cohort(outcome.design)
        is_weighted = not is_replicate and (outcome.is_sample or (outcome.weight != 1).any())
        if is_weighted or sample_weight is not None:
            found = "`y` is that of a sample" if is_weighted else "`sample_weight` is given"
            raise ValueError(
                f"{owner} needs the whole cohort, unweighted, but {found}. Pass everyone's `X` and "
                "`y`, with NaN where a marker was not measured. For a sample with missing "
                "covariates, use `MultipleImputation`."
            )
        if outcome.person is not None or _is_split(X.index, outcome):
            raise ValueError(
                f"{owner} needs one row for each person, but some people have several. Use "
                "`IPWCoxRegressor`, within `MultipleImputation` if covariates are missing."
            )
        outcome.single_event(
            owner, "Fit each cause in turn, with the others made censored by `make_outcome`."
        )
        return outcome


def _is_split(labels: pd.Index, outcome: Outcome) -> bool:
    """Whether most rows that repeat a label begin where another row with that label ends."""
    if labels.is_unique:
        return False
    person, people = pd.factorize(labels, use_na_sentinel=False)
    n_joined = len(labels) - len(Units.join(outcome.follow_up, person).first)
    return n_joined > (len(labels) - len(people)) / 2


def _has_term(gaps: Gaps, proxies: list[int], keys: list[int], group: Bools, by: int) -> bool:
    """Whether the model tells apart a group that the column at `by` defines."""
    if by in keys or by in proxies:
        return by in keys
    with silenced():
        columns = Covariates.learn(gaps.filled().iloc[:, [by]])[1]
    known = ~gaps.missing.get(by, np.zeros(len(group), dtype=bool))
    return is_modelled(group[known], columns[known])


def _check_markers(gaps: Gaps, event: Bools) -> None:
    if not gaps.missing:
        return
    names = gaps.names(list(gaps.missing))
    if len(gaps.missing) > _MAX_MARKERS:
        raise ValueError(
            f"FullLikelihoodCox supports at most {_MAX_MARKERS} columns with missing values, but "
            f"`X` has {len(gaps.missing)}: {names}. A categorical marker counts once if it is one "
            "column. For more, use `IPWCoxRegressor` on the sample, within `MultipleImputation` if "
            "the sample has gaps too."
        )
    gaps.require_observed(list(gaps.missing), event)


def _filled_columns(matrix: Floats, event: Bools) -> list[int]:
    """The continuous columns whose gaps seem to have been filled with a constant, such as 0."""
    cases, others = matrix[event], matrix[~event]
    if not len(others):
        return []
    others = others[:: max(len(others) // _PROBES, 1)]
    usual = np.median(others, axis=0)
    suspect = ((others == usual).mean(axis=0) > 0.5) & ((cases == usual).mean(axis=0) < 0.02)
    return [j for j in np.flatnonzero(suspect).tolist() if len(np.unique(cases[:, j])) >= _MANY]


def _warn_of_disagreement(
    fit: FullLikelihoodFit, names: list[str], has_proxies: bool, shrink: bool
) -> None:
    difference, *covariances = fit.disagreement
    error = np.sqrt(np.max([np.diag(each) for each in covariances], axis=0))
    matters = np.abs(difference) > _NEGLIGIBLE * np.sqrt(np.diag(fit.covariance))
    if not matters.any():
        return
    z = np.abs(difference) / np.where(matters, error, np.inf)
    j = int(z.argmax())
    if z[j] > -ndtri(_FALSE_ALARMS / (2 * np.count_nonzero(error))):
        proxy = "a proxy may have an effect of its own (make it a covariate); " * has_proxies
        remedy = (
            f"The estimate was shrunk to {fit.coef[j]:.3g}. A gross fault leaves some bias in it, "
            "and in the risks."
            if shrink
            else "Fit with `shrink=True`, which assumes less."
        )
        warn(
            "The full likelihood disagrees with a weighted fit by more than chance: the "
            f"coefficient of {names[j]!r} is {fit.maximum[j]:.3g} at its maximum, against about "
            f"{fit.maximum[j] + difference[j]:.3g} (z = {z[j]:.1f}). Among the causes: {proxy}a "
            "marker's effect may not be log-linear (transform it), or may change with time; "
            f"censoring may depend on a marker; or `X` may lack a matching variable. {remedy}",
            DesignWarning,
            key="disagreement with a weighted fit",
        )
