"""How far unit sources can move a view, at the worst parameters of a box.

A view is sum_j h_j(d) w_j. Each h_j is a Taylor model: its value c_j at the centre, plus terms
t_jk m_k(d) for monomials with |m_k| <= 1, plus a rest. Both bounds below add up over j before they
take the worst d, so they are exact to first order in the width of the box.

``total`` adds an array of the shape of h up over the sources j.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from relations.linear.moments import SAFE, UNDERFLOW
from transys.support.validation import Array
from transys.uncertain.taylor import TaylorModel

Total = Callable[[Array], Array]


def radius(h: TaylorModel, total: Total) -> Array:
    """At least sum |h_j|, for sources within 1 of 0.

    With s_j the sign of c_j, |h_j| is s_j h_j, plus twice whatever that falls below 0.
    """
    signed = h.terms * np.where(h.centre < 0, -1, 1)[:, None]
    below_zero = np.maximum(h.basis.swing(signed)[0] - signed[:, 0], 0)
    terms, crude = total(signed), total(h.size)
    found = terms[:, 0] + h.basis.swing(terms)[1] + total(2 * below_zero + h.rest)
    return np.minimum(found, crude) + (SAFE - 1) * crude


def standard_deviation(h: TaylorModel, total: Total) -> Array:
    """At least the length of the vector h, for independent sources of variance 1. Without the rest,
    its square is at most ::

        ||c||^2 + 2 sum_k <c, t_k> m_k + (sum_k ||t_k||)^2
    """
    along = total(h.terms * h.centre[:, None])
    beside = np.sqrt(total(h.terms[:, 1:] ** 2)).sum(axis=1)
    variance = along[:, 0] + 2 * h.basis.swing(along)[1] + beside**2
    return (np.sqrt(variance) + np.sqrt(total(h.rest**2))) * SAFE + UNDERFLOW
