"""A plant from a transfer function, or from a matrix of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transys.geometry.distributions import Start
from transys.lti import LTISystem, same_entries, with_stored
from transys.support.validation import Array, matrix, radius, real_array, square, vector

from .delays import Delay, Timeline, delays
from .models import names_of, period_of, placed, step_length
from .realisation import Block, Channel, Polynomial, blocks, without_copies
from .survey import is_surveyed, surveyed

MAX_STATES = 2000
Table = list[list[Polynomial]]  # by output and input


def from_transfer_function(
    model: Any,
    sampling_time: float | None = None,
    *,
    delay: ArrayLike | None = None,
    input_noise: ArrayLike | None = None,
    E: ArrayLike | None = None,
    initial: ArrayLike | Start | None = None,
    outputs: str | Sequence[str] | None = None,
    inputs: str | Sequence[str] | None = None,
) -> LTISystem:
    """The exact samples of ``model``, under inputs held for ``sampling_time``. Both z and y are its
    outputs, and it starts at rest.

    ``model`` is python-control's or SciPy's; or in continuous time a pair (numerator, denominator)
    of coefficients from the highest power down. For a matrix, each of the two is a table of those,
    by output and input, or one polynomial for all.

    ``delay`` is dead time in the model's unit: one number, one for each input, or one for each
    output and input. ``input_noise`` is the standard deviation of white noise that is added to each
    held input. ``E`` is that of the sensors' noise: one number for each alike, or a matrix.
    ``initial`` is a state of the realisation, which for one first-order lag is its output.

    >>> plant = from_transfer_function(([2], [10, 1]), sampling_time=1, delay=1.5, outputs="heat")
    >>> plant, plant.outputs
    (<LTISystem: 3 states, 1 input, 1 sensor, 1 output, noiseless>, ('heat',))
    """
    own_period = 0.0 if isinstance(model, tuple | list) else _period(model)
    period = step_length(own_period, sampling_time)
    late, parts = _parts(model, delay, 1 if period is None else period, own_period != 0)
    A, B, C, stored = _joined(parts, late, None if own_period else period)
    plant = LTISystem(
        A,
        B,
        C=C,
        H=C,
        F=None if input_noise is None else B * _spread(input_noise, B.shape[1]),
        E=E if E is None or np.ndim(E) else np.eye(len(C)) * real_array("E", E),
        initial=np.zeros(len(A)),
        outputs=names_of(model, "output") if outputs is None else outputs,
        inputs=names_of(model, "input") if inputs is None else inputs,
        sampling_time=period,
    )
    plant = with_stored(plant, stored)
    return plant if initial is None else plant.replace(initial=initial)


def _spread(input_noise: ArrayLike, inputs: int) -> Array:
    given = vector("input_noise", input_noise)
    if given.size not in (1, inputs):
        raise ValueError(f"input_noise must be one number, or one for each of the {inputs} inputs")
    if not is_surveyed():
        radius("input_noise", given, inputs)
    return given


def _period(model: Any) -> float:
    if not (hasattr(model, "dt") and any(hasattr(model, name) for name in ("A", "num", "gain"))):
        raise ValueError(
            "model must be a transfer function of python-control or SciPy, or a pair (numerator, "
            f"denominator), got {type(model).__name__}"
        )
    is_gain = hasattr(model, "num") and all(len(p) == 1 for row in _tables(model)[1] for p in row)
    return 0.0 if is_gain and model.dt is None else period_of(model)


def _parts(
    model: Any, delay: Any, period: Any, is_discrete: bool
) -> tuple[list[list[Delay]], list[Block]]:
    """The delays by output and input, and the blocks of states."""
    if hasattr(model, "A"):
        C = matrix("C", model.C, columns=len(A := square("A", model.A)))
        B = matrix("B", model.B, rows=len(A))
        late = delays(delay, period, B.shape[1], len(C))
        return late, _state_blocks(A, B, C, matrix("D", model.D, len(C), B.shape[1]), late)
    above, below = _tables(model)
    late = delays(delay, period, len(above[0]), len(above))
    channels = [
        Channel(row, column, above[row][column], below[row][column], late[row][column].twin)
        for row, column in np.ndindex(len(above), len(above[0]))
    ]
    if (size := sum(len(channel.denominator) - 1 for channel in channels)) > MAX_STATES:
        raise ValueError(f"the channels have {size:,} poles, past the limit of {MAX_STATES:,}")
    return late, blocks(channels, is_discrete)


def _state_blocks(A: Array, B: Array, C: Array, D: Array, late: list[list[Delay]]) -> list[Block]:
    """A model that has states keeps them, once for each row of delays that differs."""
    direct = np.any(surveyed("feedthrough", D.tolist()), axis=0).tolist()
    found: dict[tuple[int, ...], Block] = {}
    for row, own in enumerate(late):
        channels = [Channel(row, column, [], [], delay.twin) for column, delay in enumerate(own)]
        block = Block(A, list(zip(channels, B.T, strict=True)), [], [])
        block = found.setdefault(tuple(delay.twin for delay in own), block)
        block.read.append((channels[0], C[row]))
        for channel, gain, is_direct in zip(channels, D[row], direct[row], strict=True):
            if is_direct or not same_entries([gain], [0.0]):
                block.through.append((channel, gain))
    return list(found.values())


def _tables(model: Any) -> tuple[Table, Table]:
    """The numerators and the denominators."""
    if isinstance(model, tuple | list):
        if len(model) != 2:
            raise ValueError(
                f"model must be a pair (numerator, denominator), got {len(model)} parts"
            )
    elif hasattr(model, "gain"):  # SciPy's own conversion drops small coefficients
        model = model.gain * np.poly(model.zeros), np.poly(model.poles)
    else:
        model = model.num, model.den
    if {_depth(model[0]), _depth(model[1])} == {2, 3} and _is_wide(min(model, key=_depth)):
        raise ValueError(
            "one side of the model is a table of polynomials, and the other a table of numbers; "
            "write both by output, input and power, where a gain is a list of one"
        )
    above, below = _table("the numerator", model[0]), _table("the denominator", model[1])
    shapes = [(len(table), len(table[0])) for table in (above, below)]
    rows, columns = max(shapes)
    if shapes[0] != shapes[1] and (1, 1) not in shapes:
        raise ValueError(f"the numerators have shape {shapes[0]}, but the denominators {shapes[1]}")
    above, below = (
        [table[0] * columns] * rows if shape == (1, 1) else table
        for table, shape in zip((above, below), shapes, strict=True)
    )
    return above, below


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple) or np.ndim(value):
        return 1 + max((_depth(item) for item in value), default=0)
    return 0


def _is_wide(rows: Any) -> bool:
    """Whether some row has several numbers, which could be its coefficients or its inputs."""
    return any(np.size(row) > 1 for row in rows)


def _table(name: str, value: Any) -> Table:
    """From one polynomial; from one for each output, as SciPy has them; or from a table."""
    if _depth(value) < 2:
        value = [[value]]
    elif _depth(value) == 2:
        value = [[polynomial] for polynomial in value]
    if len({len(row) if _depth(row) else 0 for row in value}) > 1 or not len(value[0]):
        raise ValueError(f"{name}s must form a table, with as many inputs for each output")
    return [[vector(name, polynomial).tolist() for polynomial in row] for row in value]


def _joined(
    parts: list[Block], late: list[list[Delay]], period: Any
) -> tuple[Array, Array, Array, int]:
    """A, B and C, and how many of the states are past inputs. With no ``period``, the blocks are in
    discrete time already."""
    timeline, first = Timeline(sum(len(part.A) for part in parts), late, len(late)), 0
    for A, driven, read, through in parts:
        own, first = slice(first, first + len(A)), first + len(A)
        if len(A):
            columns = [(c.column, late[c.row][c.column], b) for c, b in driven]
            placed(timeline, own, A, columns, period)
        for channel, row in read:
            timeline.C[channel.row, own] = row
        for channel, gain in through:
            timeline.feed_through(*channel[:2], late[channel.row][channel.column], gain)
    if not first + timeline.stored:
        raise ValueError("the transfer function is zero")
    A, B, C = timeline.matrices()
    if len(parts) > 1 and first and not is_surveyed():
        A, B, C = without_copies(A, B, C, first)
    return A, B, C, timeline.stored
