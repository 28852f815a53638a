"""The classical pseudo-likelihoods for case-cohort studies."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.risk_sets import SetTimes
from sknccs._tables import as_frame, column_positions
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn
from sknccs.design._api import RakingModel, SubcohortView, is_full_cohort, require_case_cohort
from sknccs.exceptions import DesignWarning
from sknccs.models._cox.fit import CoxFit, LikelihoodRows
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._hazards.strata import Strata
from sknccs.outcome._api import Outcome, read_outcome, training_outcome

_METHODS = ("prentice", "self-prentice", "barlow", "borgan-i", "borgan-ii")
_MAX_TIED_SHARE = 0.02  # of a denominator; the coefficients shrink by about as much, or more


class CaseCohortCox(RakingModel, ProportionalHazardsModel):
    """Cox regression for a case-cohort study, by one of five pseudo-likelihoods.

    Each case is compared with a denominator that stands for the cohort at risk. With f the
    subcohort's sampling fraction, the denominator holds:

    ================  ======================================================================
    "prentice"        the subcohort and the failing case, all weighted alike [1]_
    "self-prentice"   the subcohort alone [2]_
    "barlow"          the subcohort weighted 1 / f, and the failing case weighted 1 [3]_
    "borgan-i"        the subcohort, weighted 1 / f within each sampling stratum [4]_
    "borgan-ii"       every case, weighted 1 from its entry, and the subcohort's non-cases,
                      weighted up to their stratum's non-cases [4]_
    ================  ======================================================================

    If the subcohort was drawn within strata, every method weighs each person by their own
    stratum's 1 / f, so "self-prentice" is then "borgan-i". The baseline hazard is Breslow's with
    the same denominators, scaled to the cohort; "prentice" takes Barlow's. A case that fails when
    none of the subcohort is at risk in its stratum is its own denominator.

    Parameters
    ----------
    method : {"prentice", "self-prentice", "barlow", "borgan-i", "borgan-ii"}, default="prentice"
        "borgan-ii" is the most precise, and the same as `IPWCoxRegressor`. It alone takes
        calibrated or estimated weights. "prentice" is biased towards 0 when many cases share an
        event time, and warns of that.
    ties : {"breslow", "efron"}, default="breslow"
        How tied event times are handled, in the likelihood and in the baseline.
    variance : {"design", "large-sample"}, default="design"
        "large-sample" is the sandwich estimator, allowing for the subcohort's fixed size in each
        stratum. "design" adds an allowance for small studies, as in `IPWCoxRegressor`.
    formula : str, optional
        The right-hand side of a model formula, as in `IPWCoxRegressor`. By default every column
        of `X` is a covariate.
    strata : column name or position, or a list of them, optional
        Columns of `X` whose combinations, such as centres, each get a baseline hazard and no
        coefficient. They need not be the strata in which the subcohort was drawn. With few of the
        subcohort in each, only "prentice" stays unbiased, and the others warn.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Log hazard ratios, NaN for the columns in `strata`.
    coef_names_ : ndarray of shape (n_coefficients,)
    covariance_ : ndarray of shape (n_coefficients, n_coefficients)
        R's ``survival::cch`` takes the cohort's share of the variance from the information
        matrix, so its standard errors differ a little from the "large-sample" ones.
    standard_errors_ : ndarray of shape (n_coefficients,)
    reference_time_ : float
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    `y` must come from a `CaseCohortDesign` that measured every case, or from `full_cohort`, where
    all five methods are Cox's.

    References
    ----------
    .. [1] Prentice RL. Biometrika 1986;73:1-11.
    .. [2] Self SG, Prentice RL. Annals of Statistics 1988;16:64-81.
    .. [3] Barlow WE. Biometrics 1994;50:1064-1072.
    .. [4] Borgan O, Langholz B, Samuelsen SO, et al. Lifetime Data Analysis 2000;6:39-58.

    Examples
    --------
    >>> from sknccs import CaseCohortCox, CaseCohortSampler
    >>> from sknccs.datasets import make_salim_cohort
    >>> cohort, y = make_salim_cohort(20_000, random_state=0)
    >>> design = CaseCohortSampler(1_000, random_state=0).fit(cohort, y).design_
    >>> X, y_sample = design.align(cohort[["age", "smoking"]])
    >>> model = CaseCohortCox("barlow").fit(X, y_sample)
    >>> model.summary()["hazard_ratio"].gt(1).tolist()
    [True, True]
    >>> model.predict_risk_interval(X.head(3), times=10).upper.shape
    (3,)
    """

    _has_scores = True

    def __init__(
        self,
        method: str = "prentice",
        *,
        ties: str = "breslow",
        variance: str = "design",
        formula: str | None = None,
        strata: Any = None,
    ) -> None:
        self.method = method
        self.ties = ties
        self.variance = variance
        self.formula = formula
        self.strata = strata

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> CoxFit:
        return self._fit_by_method(X, y, sample_weight).warn_if_small()

    def _fit_by_method(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> CoxFit:
        owner = type(self).__name__
        method = self._check_option("method", _METHODS)
        efron = self._check_option("ties", ("breslow", "efron")) == "efron"
        small_study = self._check_option("variance", ("design", "large-sample")) == "design"
        X = as_frame(X)
        if (given := training_outcome(X, y)) is not None:
            require_case_cohort(read_outcome(given, need_weights=False).design, owner)
        _, outcome = self._read_outcome(X, y, sample_weight)
        keys = column_positions(X.columns, self.strata, "strata")
        matrix, names = self._read_covariates(X, keys), self._covariates.names
        outcome.single_event(
            owner, "Wrap it in `CompetingRisks`, or make the other causes censored."
        )
        options: dict[str, Any] = {
            "strata_columns": self._covariates.key_columns(keys),
            "offset_columns": self._covariates.offset_columns,
            "efron": efron,
            "small_study": small_study,
        }
        if is_full_cohort(outcome.design):
            return CoxFit(matrix, names, outcome, **options)
        subcohort = SubcohortView(outcome)
        subcohort.require_every_case(owner)
        if method == "borgan-ii":
            return CoxFit(matrix, names, outcome, **options)
        if subcohort.adjustment:
            raise ValueError(
                f"`method={method!r}` weighs by the subcohort's sampling fraction alone, but this "
                f"design has {subcohort.adjustment}. Use `method='borgan-ii'`, which follows the "
                "design's weights."
            )
        return _SubcohortFit(matrix, names, outcome, subcohort, method, **options)


class _SubcohortFit(CoxFit):
    """A fit in which a case outside the subcohort is at risk only at the moment it fails."""

    _cases_are_sampled = True

    def __init__(
        self,
        matrix: Floats,
        names: list[str],
        outcome: Outcome,
        subcohort: SubcohortView,
        method: str,
        strata_columns: Ints,
        **options: Any,
    ) -> None:
        self._method = method
        self._subcohort, follow_up = subcohort, outcome.follow_up
        own, scaled = subcohort.weights()
        is_member = subcohort.is_member & (own > 0)
        members, cases = np.flatnonzero(is_member), np.flatnonzero(follow_up.event & (own > 0))
        if not len(members):
            raise ValueError(
                f"None of the {len(outcome):,} rows of `y` is in the subcohort, so the cases have "
                "nobody to be compared with. Check the selection that made it."
            )
        before_failing = np.where(
            follow_up.event, np.nextafter(follow_up.time, -np.inf), follow_up.time
        )

        def rows(failing_weight: Floats) -> LikelihoodRows:
            return LikelihoodRows(
                np.r_[members, cases],
                np.r_[follow_up.entry[members], before_failing[cases]],
                np.r_[before_failing[members], follow_up.time[cases]],
                np.r_[np.zeros(len(members)), own[cases]],
                np.r_[scaled[members], failing_weight],
            )

        _, stratum = Strata.learn(matrix, strata_columns, outcome.weight > 0)
        sets, own_set = SetTimes.of_events(stratum[cases], follow_up.time[cases])
        at_risk = sets.risk_sets(stratum, follow_up.entry, follow_up.time)
        n_members = at_risk.sum(is_member.astype(float))[own_set]
        baseline_rows = None
        if method == "prentice":
            n_outside = np.bincount(own_set, ~is_member[cases])[own_set]
            _warn_if_tied(np.maximum(n_outside - 1, 0) / (n_members + n_outside))
            failing_weight, baseline_rows = scaled[cases], rows(own[cases])
        elif method == "barlow":
            failing_weight = own[cases]
        else:
            failing_weight = np.where(n_members > 0, (scaled * is_member)[cases], own[cases])
        super().__init__(
            matrix,
            names,
            outcome,
            strata_columns,
            rows=rows(failing_weight),
            baseline_rows=baseline_rows,
            **options,
        )

    @cached_property
    def inclusion(self) -> Floats:
        # Prentice's denominators treat the case as one more member, so its score has no bias.
        return np.ones(len(self.rows.source)) if self._method == "prentice" else super().inclusion

    @property
    def exit_times(self) -> Floats:
        return self.outcome.follow_up.time[self.rows.source]

    def covariance_of(self, contributions: Floats) -> Floats:
        return self._subcohort.covariance(contributions)

    def sandwiches(self, contributions: Floats) -> tuple[Floats, Floats, Floats]:
        return self.outcome.sandwiches(contributions, self._subcohort.covariance)


def _warn_if_tied(share: Floats) -> None:
    if share.mean() > _MAX_TIED_SHARE:
        warn(
            f"So many event times are tied that other cases from outside the subcohort make up "
            f"{share.mean():.0%} of a typical denominator, which biases Prentice's method towards "
            "0. Use `method='barlow'` or `'borgan-ii'`, or finer times.",
            DesignWarning,
            key="tied under Prentice",
        )
