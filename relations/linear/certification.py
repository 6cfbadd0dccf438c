"""Find the paper's certificate: ``lmi_search`` proposes, and the relation's exact check decides."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from transys import CertificationError, LTISystem
from transys.geometry.distributions import Start
from transys.support.validation import Array

from . import lmi_search
from .error_system import ErrorSystem
from .quadratic import QuadraticRelation


def certify(
    plant: LTISystem,
    *,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    initial: ArrayLike | Start | None = None,
    estimate: ArrayLike | None = None,
    Q: ArrayLike | None = None,
) -> QuadraticRelation:
    """Bound how far the plant strays from its nominal model, whatever controls that model.

    With ``K`` and ``L`` the interface is u = u_bar + K (x_bar - x_hat), and Q is 2n x 2n over
    (x_hat - x_bar, x - x_hat). Without them it is u = u_bar, and Q is n x n over x - x_bar.
    ``initial`` is x(0): a point, a ``Box`` or a ``Gaussian``. ``estimate`` is x_hat(0) = x_bar(0),
    by default its centre. The solver looks for the Q with the least epsilon in ::

        E e(0) e(0)' <= Q,      A_e Q A_e' + G G' <= Q,      epsilon^2 = trace(C_e Q C_e')

    unless ``Q`` is given. The result has passed ``verify()``; otherwise ``CertificationError``.
    Haesaert, Van den Hof and Abate, *Observer-based correct-by-design controller synthesis*.

    >>> relation = certify(LTISystem(0.6, 1, F=0.8), initial=0.5, estimate=0)
    >>> round(relation.epsilon, 6), relation.verify().proved
    (1.0, True)
    """
    relation_for = partial(QuadraticRelation, plant, K=K, L=L, initial=initial, estimate=estimate)
    if Q is not None:
        if not (verdict := (relation := relation_for(Q)).verify()):
            raise CertificationError(f"Q {verdict}; leave Q out to have one found")
        return relation
    for proposal in _proposals(ErrorSystem(plant, K, L, initial, estimate)):
        if np.isfinite(proposal).all() and (relation := relation_for(proposal)).verify():
            return relation
    raise CertificationError(
        "no Q passed the exact check: the error dynamics are too close to instability, or too "
        "badly conditioned, for floating point; choose K and L with more margin"
    )


def _proposals(error: ErrorSystem) -> Iterable[Array]:
    from .lmi_check import start_points

    if error.size > lmi_search.MAX_SIZE:
        raise ValueError(
            f"Q has size {error.size}, past the limit of {lmi_search.MAX_SIZE} for the LMI solver; "
            "use deviation_bound, which needs no solver, or pass your own Q"
        )
    starts = start_points(error)
    error.require_stable()
    return lmi_search.proposals(error, starts)
