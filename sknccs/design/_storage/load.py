"""Opening a saved design."""

from __future__ import annotations

import os
from numbers import Real

from sknccs.design._case_cohort import CaseCohortDesign
from sknccs.design._design import Design
from sknccs.design._ncc import NCCDesign
from sknccs.design._storage.archive import MAX_BYTES
from sknccs.design._storage.file import load
from sknccs.design._studies.stratified import SubcohortStudy, TwoPhaseStudy
from sknccs.design._two_phase import TwoPhaseDesign

_CLASSES: dict[type, type[Design]] = {
    SubcohortStudy: CaseCohortDesign,
    TwoPhaseStudy: TwoPhaseDesign,
}


def load_design(
    path: str | os.PathLike[str], *, max_bytes: float = MAX_BYTES, check_weights: bool = True
) -> Design:
    """Open a design that `Design.save` wrote, in this release or an earlier one.

    The file holds no pickle, so opening it runs no code.

    Parameters
    ----------
    path : str or path-like
    max_bytes : int, default=4 GiB
        A file that declares more content than this is refused before it is unpacked. The default
        is ample for a cohort of ten million.
    check_weights : bool, default=True
        The weights are computed afresh and compared with those that were saved. With False a
        difference is no error, and the fresh ones are used.

    Returns
    -------
    Design
        Equal to the one that was saved, and of its class.

    Raises
    ------
    ValueError
        If the file is not a design, is damaged, is too large, has a newer format, or gives other
        weights than it was saved with.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from sknccs import NCCSampler, load_design
    >>> from sknccs.datasets import load_flchain
    >>> design = NCCSampler(2, match="sex", random_state=0).fit(*load_flchain()).design_
    >>> with TemporaryDirectory() as folder:
    ...     design.save(f"{folder}/study.ncc")
    ...     load_design(f"{folder}/study.ncc") == design
    True
    """
    if not isinstance(max_bytes, Real) or not max_bytes > 0:
        raise ValueError(f"`max_bytes` must be a positive number of bytes, not {max_bytes!r}.")
    chain = load(path, max_bytes, check_weights)
    first, *others = chain.recipe.parts
    kind = _CLASSES.get(type(first.study), NCCDesign)
    design = (Design if others else kind)(chain.recipe)
    design._chain = chain
    return design
