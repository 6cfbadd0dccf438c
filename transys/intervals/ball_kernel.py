"""Arithmetic on *balls*, a middle and a radius, for many lanes at once.

Each operation gives a ball that holds the real result for all real operands in theirs. Rounding is
to nearest, so a result's radius is widened by 2^-52 of its middle, and by ``_MORE`` for its own
few roundings. A ball with a NaN or an infinity says nothing: the result may not even be defined.

The one assumption is on the C library: that its elementary functions are good to 2^-48, or sixteen
units in the last place. Those in common use are good to one or two.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit

from transys.compiled.jit import inlined, kernel

(
    LOAD, GATHER, STORE, ADD, SUB, MUL, NEG, INV, SQUARE, ABS, MAX, SIN, COS, SQRT, POW,
    EXP, LOG, ATAN, TANH, ERF, ASIN, SQRT_UNSIGNED, POW_UNSIGNED, FLOOR, GREATER, SELECT, SWITCH,
    NARROW, INSIDE, SIZE, ABOUT, MIDDLE, RADIUS,
) = range(33)  # fmt: skip

LANES = 128
_UNIT, _LIBM, _MORE = 2.0**-52, 2.0**-48, 1 + 2.0**-49
_TINY = 1e-150  # covers underflow, and its square is still a normal number
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(24)])


@inlined
def _ends(middle: float, radius: float) -> tuple[float, float]:
    """Rounded outward. A point stays a point."""
    reach = (radius + abs(middle) * _UNIT) * _MORE if radius != 0 else 0.0
    return middle - reach, middle + reach


@inlined
def _between(low: float, high: float, error: float) -> tuple[float, float]:
    """The ball around two ends, each good to the share ``error``."""
    size = abs(low) + abs(high)
    return (low + high) / 2, (abs(high - low) / 2 + size * (error + _UNIT)) * _MORE + _TINY


@inlined
def _hull(low: float, high: float) -> tuple[float, float]:
    """The ball around two exact ends."""
    return (low, 0.0) if low == high else _between(low, high, 0.0)


@njit
def _monotone(operation: int, x: float, exponent: float) -> float:
    if operation == SQRT:
        return math.sqrt(x) if x >= 0 else math.nan
    if operation == POW:
        return x**exponent if x >= 0 else math.nan
    if operation == LOG:
        return math.log(x) if x > 0 else math.nan
    if operation == ERF:
        return math.erf(x)
    if operation == ASIN:
        return math.asin(x) if abs(x) <= 1 else math.nan
    return math.exp(x) if operation == EXP else math.atan(x) if operation == ATAN else math.tanh(x)


@njit
def _rare(
    operation: int, a: float, ra: float, b: float, rb: float, c: float, rc: float
) -> tuple[float, float]:
    """The operations that branch. A truth value is the point 1 or 0, or else not a point."""
    if not math.isfinite(a + ra):
        return math.nan, math.nan
    (low, high), (b_low, b_high), b_known = _ends(a, ra), _ends(b, rb), math.isfinite(b + rb)
    if operation == SQRT_UNSIGNED or operation == POW_UNSIGNED:  # noqa: SIM109
        # The operand is known not to be negative, though its ball may reach below 0.
        operation, low = SQRT if operation == SQRT_UNSIGNED else POW, max(low, 0.0)
    if SQRT <= operation <= ASIN:
        return _between(_monotone(operation, low, b), _monotone(operation, high, b), _LIBM)
    if operation == FLOOR:
        return _hull(np.floor(low), np.floor(high))
    if operation == ABS:
        return (abs(a), ra) if low >= 0 or high <= 0 else _hull(0.0, max(-low, high))
    if operation == SELECT or operation == SWITCH:  # noqa: SIM109
        if ra == 0:
            return (b, rb) if a != 0 else (c, rc)
        if operation == SWITCH or not (b_known and math.isfinite(c + rc)):
            return math.nan, math.nan
        c_low, c_high = _ends(c, rc)
        return _hull(min(b_low, c_low), max(b_high, c_high))
    if not b_known:
        return math.nan, math.nan
    return (1.0, 0.0) if low > b_high else (0.0, 0.0) if high <= b_low else (0.5, 0.5)  # GREATER


@inlined
def _sine(x: float, quarter_turns: float) -> tuple[float, float]:
    """sin and cos of x plus so many quarter turns, to within 2e-15 (1 + |x|).

    With x less a multiple of pi, from -pi/2 to pi/2, both series are cut off below 1e-17.
    """
    half_turns = np.floor(x * (1 / math.pi) + quarter_turns / 2 + 0.5)
    y = x - (half_turns - quarter_turns / 2) * math.pi
    sign, square = 1 - 2 * (half_turns - 2 * np.floor(half_turns / 2)), y * y
    sine = cosine = 0.0
    for k in range(11, -1, -1):
        sine = _INVERSE_FACTORIALS[2 * k + 1] - sine * square
        cosine = _INVERSE_FACTORIALS[2 * k] - cosine * square
    return sign * y * sine, sign * cosine


@inlined
def _is_one_ball(varying: Any, variable: int, first: int, count: int) -> bool:
    """Whether so many lanes all have the first one's middle and radius."""
    middle, radius, same = varying[variable, 0, first], varying[variable, 1, first], True
    for n in range(count):
        lane = np.uint64(first + n)
        same &= (varying[variable, 0, lane] == middle) & (varying[variable, 1, lane] == radius)
    return same


@inlined
def _fill(m: Any, r: Any, filled: Any, register: int) -> None:
    """Copy a register's first lane to the others, unless they are ``filled`` already."""
    if not filled[register]:
        middle, radius, filled[register] = m[register, 0], r[register, 0], True
        for n in range(LANES):
            m[register, n], r[register, n] = middle, radius


@kernel
def run(
    code: Any, registers: int, varying: Any, fixed: Any, rows: Any, start: int, end: int, out: Any
) -> None:
    """Run ``code`` on the lanes ``start..end-1``.

    An instruction is an operation, the register of its result, and those of three operands. LOAD
    reads ``varying[a, :, lane]``, GATHER reads ``fixed[a, :, rows[lane]]``, and STORE writes
    register a to ``out[b, :, lane]``.

    Lanes are taken in batches. If each operand is the same ball in all lanes of a batch, so is the
    result. It is then worked out in the first lane alone, and copied to the others only once an
    instruction needs them.
    """
    # The registers' middles and radii. A slice of them would cost more than most instructions do,
    # since numba counts its references.
    m, r = np.zeros((registers, LANES)), np.zeros((registers, LANES))
    alike, filled = np.ones(registers, np.bool_), np.ones(registers, np.bool_)
    for first in range(start, end, LANES):
        batch = min(LANES, end - first)
        one_row = (rows[first : first + batch] == rows[first]).all()
        for line in range(len(code)):
            operation, to = code[line, 0], code[line, 1]
            a, b, c = code[line, 2], code[line, 3], code[line, 4]
            if operation == LOAD:
                same = _is_one_ball(varying, a, first, batch)
            elif operation == GATHER:
                same = one_row
            elif operation == STORE:
                same = False
                _fill(m, r, filled, a)
            else:
                same = alike[a] & alike[b] & alike[c]
                if not same:
                    _fill(m, r, filled, a)
                    _fill(m, r, filled, b)
                    _fill(m, r, filled, c)
            if operation != STORE:
                alike[to], filled[to] = same, not same
            count = 1 if same else batch

            if operation == LOAD:
                for n in range(count):
                    lane = np.uint64(first + n)
                    m[to, n], r[to, n] = varying[a, 0, lane], varying[a, 1, lane]
            elif operation == GATHER:
                for n in range(count):
                    row = np.uint64(rows[np.uint64(first + n)])
                    m[to, n], r[to, n] = fixed[a, 0, row], fixed[a, 1, row]
            elif operation == STORE:
                for n in range(count):
                    lane = np.uint64(first + n)
                    out[b, 0, lane], out[b, 1, lane] = m[a, n], r[a, n]
            elif operation == ADD or operation == SUB:  # noqa: SIM109
                sign = 1.0 if operation == ADD else -1.0
                for n in range(count):
                    total = m[a, n] + sign * m[b, n]
                    m[to, n], r[to, n] = total, (r[a, n] + r[b, n] + abs(total) * _UNIT) * _MORE
            elif operation == MUL:
                for n in range(count):
                    product, spread = (
                        m[a, n] * m[b, n],
                        abs(m[a, n]) * r[b, n] + r[a, n] * (abs(m[b, n]) + r[b, n]),
                    )
                    m[to, n], r[to, n] = product, (spread + abs(product) * _UNIT) * _MORE + _TINY
            elif operation == NEG:
                for n in range(count):
                    m[to, n], r[to, n] = -m[a, n], r[a, n]
            elif operation == SQUARE:
                for n in range(count):
                    low, high = _ends(abs(m[a, n]), r[a, n])
                    m[to, n], r[to, n] = _between(0.0 if low < 0 else low * low, high * high, _UNIT)
            elif operation == INV:
                for n in range(count):
                    low, high = _ends(m[a, n], r[a, n])
                    clear = (low > 0) | (high < 0)
                    defined = 0 * (low + high) if clear else math.nan
                    m[to, n], r[to, n] = _between(1 / low + defined, 1 / high, _UNIT)
            elif operation == MAX:
                for n in range(count):
                    (low, high), (b_low, b_high) = _ends(m[a, n], r[a, n]), _ends(m[b, n], r[b, n])
                    defined = 0 * (m[a, n] + r[a, n]) + 0 * (m[b, n] + r[b, n])
                    middle, radius = _hull(max(low, b_low), max(high, b_high))
                    m[to, n], r[to, n] = middle + defined, radius + defined
            elif operation == SIN or operation == COS:  # noqa: SIM109
                turns = 0.0 if operation == SIN else 1.0
                for n in range(count):
                    value, slope = _sine(m[a, n], turns)
                    error = 1e-14 * (1 + abs(m[a, n]))
                    reach = ((abs(slope) + error) * r[a, n] + r[a, n] * r[a, n] / 2 + error) * _MORE
                    wide, defined = not reach < 1, 0 * (m[a, n] + r[a, n])
                    m[to, n], r[to, n] = (0.0 if wide else value) + defined, 1.0 if wide else reach
            elif operation == NARROW:  # the part of a within b; all of a, if b says nothing
                for n in range(count):
                    (low, high), (b_low, b_high) = _ends(m[a, n], r[a, n]), _ends(m[b, n], r[b, n])
                    known, defined = 0 * (b_low + b_high) == 0, 0 * (low + high)
                    low = b_low if known & (b_low > low) else low
                    high = b_high if known & (b_high < high) else high
                    m[to, n], r[to, n] = _between(low + defined, high, 0.0)
            elif operation == INSIDE:  # 0 if a is strictly inside b, and otherwise NaN
                for n in range(count):
                    within = (abs(m[a, n] - m[b, n]) + r[a, n]) * _MORE < r[b, n]
                    m[to, n], r[to, n] = 0 * r[b, n] if within else math.nan, 0.0
            elif operation == SIZE:  # a point that is at least |a|
                for n in range(count):
                    m[to, n], r[to, n] = (abs(m[a, n]) + r[a, n]) * _MORE, 0.0
            elif operation == ABOUT:  # all numbers that are no larger than |a|
                for n in range(count):
                    m[to, n], r[to, n] = 0 * m[a, n], (abs(m[a, n]) + r[a, n]) * _MORE
            elif operation == MIDDLE or operation == RADIUS:  # noqa: SIM109
                for n in range(count):
                    m[to, n], r[to, n] = m[a, n] if operation == MIDDLE else r[a, n], 0.0
            else:
                for n in range(count):
                    m[to, n], r[to, n] = _rare(
                        operation, m[a, n], r[a, n], m[b, n], r[b, n], m[c, n], r[c, n]
                    )
