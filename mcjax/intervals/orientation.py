"""Noticing an array that is [draw, chain], when nothing labels its axes."""

import numpy as np

from mcjax.common.phrases import counted
from mcjax.mixing.correlations import standardized
from mcjax.results.basis import Basis

#: The correlation between neighbouring "chains" must be this many standard errors, which a normal
#: variable passes with probability 4e-8, and this many times that between neighbouring "draws".
_ERRORS, _STRONGER = 5.5, 2
#: It is read from a corner of about this many numbers. A limit on cost.
_MOST_NUMBERS = 2**18


def check(basis: Basis, features: np.ndarray) -> None:
    """Withdraw the guarantee if features[chain, draw, feature] depend along the wrong axis.

    If they depend along neither, the draws are independent, and the order does no harm.
    """
    chains, length, count = features.shape
    room = max(_MOST_NUMBERS // count, 2**12)
    rows = min(chains, max(2**6, room // length))
    if _depends_across(standardized(features[:rows, : room // rows])):
        basis.distrust(
            f"The array was read as {counted(chains, 'chain')} of {counted(length, 'draw')}, but "
            "is transposed: each chain resembles the next more than each draw does. It must be "
            "[chain, draw, ...]."
        )


def _depends_across(features: np.ndarray) -> bool:
    if len(features) < 2 or not features.size:
        return False
    across, along = features[1:] * features[:-1], features[:, 1:] * features[:, :-1]
    size, noise = np.abs(across.sum(axis=(0, 1))), np.sqrt((across**2).sum(axis=(0, 1)))
    usual = np.abs(along.mean(axis=(0, 1))) if along.size else 0
    return bool(((size > _ERRORS * noise) & (size > _STRONGER * usual * across[..., 0].size)).any())
