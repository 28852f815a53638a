"""A penalised model's coefficients and held-out scores along its path of penalties."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknccs._protocol import final_input_names, layers
from sknccs.models._api import penalty_path
from sknccs.plotting import _style


class PenaltyPathDisplay:
    """Each coefficient against the penalty, above the held-out score by which it was chosen.

    Parameters
    ----------
    alphas : array-like of shape (n_alphas,)
    coef_path : array-like of shape (n_alphas, n_coefficients)
    cv_scores : array-like of shape (n_alphas, n_folds)
    alpha : float, optional
        The chosen penalty. By default that of the best mean score.
    names : list of str, optional
        One for each coefficient.

    Attributes
    ----------
    lines_ : list of matplotlib lines
        One for each coefficient that is not 0 throughout.
    score_line_ : matplotlib line
    ax_ : array of two matplotlib Axes
    figure_ : matplotlib Figure
        All are set by `plot`.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressorCV, NCCSampler
    >>> from sknccs.datasets import make_zhou_cohort
    >>> from sknccs.plotting import PenaltyPathDisplay
    >>> X, y = NCCSampler(random_state=0).fit_resample(*make_zhou_cohort(2000, random_state=0))
    >>> model = IPWCoxRegressorCV(alphas=10).fit(X[["z", "b"]], y)
    >>> sorted(line.get_label() for line in PenaltyPathDisplay.from_estimator(model).lines_)
    ['b', 'z']
    """

    def __init__(
        self,
        alphas: ArrayLike,
        coef_path: ArrayLike,
        cv_scores: ArrayLike,
        *,
        alpha: float | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.alphas = alphas
        self.coef_path = coef_path
        self.cv_scores = cv_scores
        self.alpha = alpha
        self.names = names
        self._ylabel = "Log hazard ratio"

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, n_labels: int = 8) -> Self:
        """Draw the penalised coefficients of a fitted model, per standard deviation.

        Parameters
        ----------
        estimator : IPWCoxRegressorCV
            Or a pipeline that ends in one.
        ax, n_labels
            As in `plot`.

        Returns
        -------
        PenaltyPathDisplay
        """
        *wrappers, model = layers(estimator)
        if hasattr(model, "fit"):
            check_is_fitted(model)
        if (path := penalty_path(model)) is None:
            raise TypeError(
                "`estimator` must be an `IPWCoxRegressorCV`, or a pipeline that ends in one, not a "
                f"{type(model).__name__}. Under competing risks, pass one of its `estimators_`."
            )
        names, from_pipeline = model.coef_names_, final_input_names(wrappers)
        is_unnamed = not hasattr(model, "feature_names_in_") and from_pipeline is not None
        if is_unnamed and len(from_pipeline) == len(names):
            names = np.asarray(from_pipeline)
        shown = ~np.isnan(path).any(axis=0)
        display = cls(
            model.alphas_, path[:, shown], model.cv_scores_, alpha=model.alpha_, names=names[shown]
        )
        display._ylabel += " per SD"
        return display.plot(ax, n_labels=n_labels)

    def plot(self, ax: Any = None, *, n_labels: int = 8) -> Self:
        """Draw the path, and below it the mean score with a band of one standard error.

        Parameters
        ----------
        ax : two matplotlib Axes, optional
            By default those of a new figure.
        n_labels : int, default=8
            The most coefficients to colour and name: the largest at the chosen penalty.

        Returns
        -------
        self
        """
        alphas, path, scores = (
            np.asarray(values, dtype=float)
            for values in (self.alphas, self.coef_path, self.cv_scores)
        )
        if not (path.ndim == scores.ndim == 2 and len(path) == len(scores) == alphas.size):
            raise ValueError(
                f"`coef_path` and `cv_scores` must be tables with a row for each of the "
                f"{alphas.size} `alphas`, but have the shapes {path.shape} and {scores.shape}."
            )
        mean = scores.mean(axis=1)
        chosen = mean.argmax() if self.alpha is None else np.abs(alphas - self.alpha).argmin()
        top, bottom = self.ax_ = _two_axes(ax)
        self.figure_ = top.figure

        names = [f"x{j}" for j in range(path.shape[1])] if self.names is None else self.names
        n_kept = np.count_nonzero(path[chosen])
        named = np.argsort(-np.abs(path[chosen]), kind="stable")[: min(n_labels, n_kept)]
        others = np.setdiff1d(np.flatnonzero(path.any(axis=0)), named)
        self.lines_ = [_style.draw_series(top, alphas, path[:, j], names[j], {}) for j in named]
        if len(others):
            self.lines_ += top.plot(alphas, path[:, others], color="0.78", linewidth=0.6)
            self.lines_[-1].set_label(f"{len(others):,} other{'s' * (len(others) > 1)}")
        _style.finish(top, "", self._ylabel, None)
        if self.lines_:
            top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=2.8)

        self.score_line_ = _style.draw_series(bottom, alphas, mean, None, {"color": "black"})
        if scores.shape[1] > 1:
            error = scores.std(axis=1, ddof=1) / np.sqrt(scores.shape[1])
            _style.draw_band(bottom, self.score_line_, mean - error, mean + error)
        for each in self.ax_:
            each.set(xscale="log", xlim=(1.1 * alphas.max(), alphas.min() / 1.1))
            _style.as_guide(each.axhline(0), "zero", "-").set_linewidth(0.5)
            guide = _style.as_guide(each.axvline(alphas[chosen]), "chosen")
        guide.set_label(f"Chosen: {n_kept:,} of {path.shape[1]:,} kept")
        # An overfitted model's score falls so far that it would flatten the peak.
        if mean.min() < -mean.max() < 0:
            bottom.set_ylim(-mean.max(), 1.5 * mean.max())
        _style.finish(bottom, "Penalty", "Held-out gain in log\nlikelihood per event", "best")
        return self


def _two_axes(ax: Any) -> Any:
    plt = _style.pyplot()
    if ax is None:
        look = {"figsize": (6.8, 5.4), "height_ratios": (3, 2), "layout": "constrained"}
        return plt.subplots(2, sharex=True, **look)[1]
    if np.size(ax) != 2 or not all(isinstance(each, plt.Axes) for each in np.ravel(ax)):
        raise TypeError(
            "`ax` must be two matplotlib Axes, for the path and for the score. Make them with "
            "`fig, ax = plt.subplots(2)`, or leave it out."
        )
    return np.ravel(ax)
