"""Refusing draws that look like independent Markov chains and are not.

Those are approximations, weighted samples, and copies of one chain.
"""

import hashlib
import math
import re
from collections.abc import Callable, Iterable

import numpy as np
import scipy.special

from mcjax.errors import InputError
from mcjax.io.draws import Draws

#: The columns that only Stan's variational methods, Pathfinder and Laplace approximation write.
_APPROXIMATE = ("log_g__", "log_q__", "lp_approx__")
#: Names of importance weights, in lower case and with only their letters.
_WEIGHTS = re.compile(r"(log|ln)(importance)?(weights?|wt)|(importance|sample)weights?")
#: These may as well be a model's variables, so they count as weights only with other evidence.
_PERHAPS_WEIGHTS = ("weight", "weights")
#: Chains are copies if independent ones would be so alike with less than this probability.
_COINCIDENCE = 1e-6
#: Chains are compared only if this many last draws of this many variables are equal.
_COMPARED = 20


def vet(draws: Draws) -> None:
    """Raise `InputError` unless each draw counts once, as a state of its own chain."""
    where = draws.files[0] if draws.files else "The source"
    refuse_by_columns(where, [*draws.names, *draws.diagnostics], draws.__getitem__)
    _refuse_copies(draws)


def refuse_by_columns(
    where: str, names: Iterable[str], column: Callable[[str], np.ndarray]
) -> None:
    """Refuse a table that has the columns of an approximation, or of weights."""
    names = [name for name in names if "[" not in name]
    for name in names:
        if name.lower() in _APPROXIMATE:
            raise InputError(
                f"{where} has the column {name}, so its draws come from an approximation "
                "(variational inference, Pathfinder or Laplace), and not from a Markov chain. "
                "Nothing in them can bound its error. Run MCMC on the model."
            )
        plain = re.sub(r"[\s._-]", "", name.lower())
        if plain in _PERHAPS_WEIGHTS:
            # R's posterior package reserves names with a dot, and Cobaya's have minuslogpost.
            weighted = name[0] == "." or "minuslogpost" in names or _sums_to_one(column(name))
        else:
            weighted = bool(_WEIGHTS.fullmatch(plain))
        if weighted and (column(name) != column(name).flat[0]).any():
            raise InputError(
                f"{where} has the column {name}, so its draws are weighted. Their plain mean is "
                "not the posterior's, and the bounds do not hold for a weighted or resampled one. "
                "Run MCMC on the target itself. If this is a variable of the model, rename it."
            )


def _sums_to_one(weights: np.ndarray) -> bool:
    totals = (weights.sum(), weights.sum(axis=-1))
    return bool((weights >= 0).all()) and any(np.allclose(total, 1, atol=1e-3) for total in totals)


def _refuse_copies(draws: Draws) -> None:
    """Copies would pass for independent chains that agree perfectly.

    It is the chains' ends that are compared, since chains with one seed may merge on the way.
    """
    values = draws.values
    chains = len(values)
    ends = np.ascontiguousarray(values[:, -_COMPARED:, :_COMPARED]).reshape(chains, -1)
    _, groups, sizes = np.unique(
        ends.view(f"V{ends[0].nbytes}"), return_inverse=True, return_counts=True
    )
    seen: dict[bytes, int] = {}
    for chain in np.flatnonzero(sizes[groups.ravel()] > 1).tolist():
        for part in (values[chain], values[chain, values.shape[1] // 2 :]):
            other = seen.setdefault(hashlib.sha1(part.tobytes()).digest(), chain)
            if other != chain and _surprise(part) > math.log(chains**2 / _COINCIDENCE):
                raise InputError(
                    f"{_pair(draws, other, chain)} hold the same draws, so they are not "
                    "independent chains. Leave one out, or rerun it with another seed."
                )


def _surprise(chain: np.ndarray) -> float:
    """About the log of how many other paths, [draw, variable], are as likely as this one.

    Its moves could have come at other times, and its values in another order. That is nearly 0 for
    a stuck chain, or one of a rare event, which can be equal to another by chance.
    """
    chain = np.nan_to_num(chain)
    steps, moves = len(chain) - 1, np.count_nonzero((chain[1:] != chain[:-1]).any(axis=1))
    distinct = len(np.unique(chain, axis=0)) if moves else 1
    ways = scipy.special.gammaln(np.array([steps, moves, steps - moves, distinct]) + 1)
    return float(ways @ [1, -1, -1, 1])


def _pair(draws: Draws, first: int, second: int) -> str:
    if draws.files and draws.files[first] != draws.files[second]:
        return f"{draws.files[first]} and {draws.files[second]}"
    where = f" of {draws.files[first]}" if draws.files else ""
    return f"Chains {first + 1} and {second + 1}{where} (counting from 1)"
