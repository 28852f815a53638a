"""Joining several studies into one design."""

from __future__ import annotations

from sknccs.design._design import Design
from sknccs.design._reading import reuse


def combine_designs(designs: list[Design]) -> Design:
    """Join independent studies from the same or overlapping cohorts into one design.

    People are paired by label, and the cohort is the union of the studies' cohorts. A person's
    chance of being sampled is ``1 - prod(1 - p)`` over the studies whose cohort they were in
    (Salim et al. 2009). The outcome is the first design's if that covers everyone, else the
    studies' own where they agree; `with_outcome` sets another.

    Parameters
    ----------
    designs : list of Design
        Each linked to its cohort. Apply `reweight`, `drop_unmeasured` and `calibrate` afterwards.

    Returns
    -------
    Design

    Examples
    --------
    >>> from sknccs import NCCSampler, combine_designs
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> a, b = (NCCSampler(random_state=seed).fit(cohort, y).design_ for seed in (0, 1))
    >>> both = combine_designs([a, b])
    >>> both.subjects.equals(a.subjects.union(b.subjects))
    True
    """
    designs = list(designs) if isinstance(designs, list | tuple) else [designs]
    if len(designs) < 2 or not all(isinstance(design, Design) for design in designs):
        raise TypeError("`designs` must be a list of two or more designs.")
    return Design._from(reuse.combine([design._recipe for design in designs]))
