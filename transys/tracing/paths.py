"""Run a function once for each way through its branches, watch each run, and join the results.

An exception counts as the function's own only if numbers would raise it too: it comes from a
``raise`` or an ``assert`` of the user's, from a model that raises where numbers do, or from a
library that was given no symbol; or else it is of a kind that a symbol never causes. Any other is a
refusal, whether it is caught or not.
"""

from __future__ import annotations

import contextlib
import dis
import gc
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType, TracebackType
from typing import Any

import numpy as np

from .arrays import as_array, entries, wrapped
from .copying import Replacements, World
from .graph import Graph, Node
from .libraries import is_library
from .recorder import (
    CHANGES,
    DRAWS,
    RUN,
    Decision,
    Refusal,
    Run,
    Tape,
    Untraceable,
    is_users,
    place,
    refuse,
)
from .symbols import Symbol, node_of

MAX_PATHS = 1024
UNDEFINED = (AssertionError, ValueError, ArithmeticError)  # how a function says "not here"
# A symbol that is used as a key or an index, or asked for what it lacks, refuses by itself.
_NEVER_DUE_TO_SYMBOLS = (LookupError, AttributeError, ZeroDivisionError, ImportError)
_ITERATION = (StopIteration, GeneratorExit)
_RAISE = dis.opmap["RAISE_VARARGS"]
Outputs = list[int] | None  # nodes; None where the function is undefined


class Predicate(Untraceable):
    """A function returns a truth value where a number is wanted."""


class _KindMatters(Exception):
    """A symbol had several kinds, and they did not act alike."""


class Paths:
    """The runs of ``function``. With ``numbers_only``, it must not return a truth value."""

    def __init__(
        self,
        function: Callable[..., Any],
        replacements: Replacements = (),
        *,
        numbers_only: bool = False,
    ) -> None:
        self._function, self._numbers_only = function, numbers_only
        self._replacements, self._world = replacements, World(replacements)
        self.why_undefined = ""
        self._every_line = self._one_kind = False

    def graph(self, sizes: Sequence[int], last: Any = None) -> Graph | None:
        """For arguments of symbols, of these sizes, and then the numbers ``last`` if there are any.
        ``None`` if the function is defined nowhere."""
        self._sizes, self._last, self._nodes, self._count = sizes, last, Tape(), 0
        try:
            outputs = self._outputs([])
        except _KindMatters:
            self._one_kind = True
            return self.graph(sizes, last)
        return None if outputs is None else self._nodes.graph(outputs)

    def _outputs(self, given: list[bool]) -> Outputs:
        """For all the paths that begin with these choices."""
        found, decisions = self._path(given)
        choices = [decision.choice for decision in decisions if decision.open]
        for decision in reversed(decisions):
            if not decision.open:
                found = self._joined(decision, None, found)
            elif len(choices) == len(given):
                break
            else:
                choices.pop()
                found = self._joined(decision, found, self._outputs([*choices, False]))
        return found

    def _joined(self, decision: Decision, if_true: Outputs, if_false: Outputs) -> Outputs:
        nodes, undefined = self._nodes, decision.undefined
        if if_true is None and (
            if_false is None
            or (undefined is not None and any(nodes.needs(k, undefined) for k in if_false))
        ):
            return if_false  # which is undefined there by itself
        nowhere = [nodes.constant(math.nan)] * len(if_true or if_false or ())
        if len(if_true or nowhere) != len(if_false or nowhere):
            raise Untraceable("its branches return different numbers of values")
        pairs = zip(if_true or nowhere, if_false or nowhere, strict=True)
        condition = decision.condition
        return [a if a == b else nodes.add(Node("where", (condition, a, b))) for a, b in pairs]

    def _path(self, given: list[bool]) -> tuple[Outputs, list[Decision]]:
        self._count += 1
        if self._count > MAX_PATHS:
            raise Untraceable(f"there are more than {MAX_PATHS:,} ways through its branches")
        found, run = self._run(given)
        if changed := self._world.changed():
            # Once more, in a fresh copy that is looked at after every line, to name that line.
            self._world, self._every_line = World(self._replacements), True
            raise Untraceable(self._run(given)[1].refusal or CHANGES.format(changed))
        if run.kind_matters:
            raise _KindMatters
        if run.refusal:
            raise Untraceable(run.refusal)
        if found is not None and run.unprinted_text:
            raise Untraceable(f"it turns a number into text{run.unprinted_text[0]}")
        if not all(all(map(_is_same, data.flat, before)) for data, before in run.lent):
            raise Untraceable("it changes an array that a library's object or view may still hold")
        return found, list(run.decisions.values())

    def _run(self, given: list[bool]) -> tuple[Outputs, Run]:
        run, tracer = Run(self._nodes, given, self._world, one_kind=self._one_kind), sys.gettrace()
        token, self._raised, self._line = RUN.set(run), "", ""
        try:
            with np.errstate(all="ignore"):
                function, arguments = self._world.copy(self._function, "self"), self._arguments()
                with _no_collection():
                    sys.settrace(self._on_call)
                    try:
                        result = function(*arguments)
                    finally:
                        sys.settrace(tracer)
                return self._returned(result), run
        except Refusal:
            pass
        except Predicate:
            raise
        except Exception as error:
            text = f"{type(error).__name__}: {error}{self._raised}"
            if isinstance(error, UNDEFINED) and any(error is known for known in run.genuine):
                self.why_undefined = text
            else:
                run.note_refusal(text)
        finally:
            RUN.reset(token)
        return None, run

    def _arguments(self) -> list[Any]:
        arguments = [wrapped(np.zeros(size)) for size in self._sizes]
        for k, argument in enumerate(arguments):
            for i in range(len(argument)):
                argument[i] = Symbol(self._nodes.add(Node("argument", value=(k, i))))
        return arguments if self._last is None else [*arguments, wrapped(self._last.copy())]

    def _returned(self, result: Any) -> list[int]:
        if isinstance(result, list | tuple):
            return [node for part in result for node in self._returned(part)]
        if not isinstance(result, np.ndarray):
            values = [result]
        elif result.dtype == object:
            return self._returned(list(as_array(result).flat))
        else:
            values = list(np.asarray(entries(result)).flat)
        if self._numbers_only and any(isinstance(value, bool | np.bool_) for value in values):
            raise Predicate("it returns a truth value")
        return [node_of(value) for value in values]

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if is_users(frame):
            frame.f_trace_lines = self._every_line
            return self._on_event
        if str(frame.f_globals.get("__name__")).startswith(__package__):
            return None  # most calls are this folder's own
        if _draws(frame) and not _is_importing(frame):
            refuse(DRAWS)
        is_replacement = self._replacements and _is_the_projects(frame)
        if not (is_replacement or _may_run_uncopied(frame) or _is_importing(frame)):
            refuse(f"it reaches {frame.f_code.co_qualname} in a way that cannot be followed")
        return None

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        run = RUN.get()
        if self._every_line and not run.refusal:
            if changed := self._world.changed():
                run.refusal = CHANGES.format(changed) + self._line
            self._line = place(frame.f_back if event == "return" else frame)
        if event == "exception" and not isinstance(error := argument[1], (Refusal, *_ITERATION)):
            if _is_raised_here(frame, argument[2]):
                run.genuine.append(error)
            if not _came_through_users_code(argument[2]):
                self._raised = place()
            known = any(error is genuine for genuine in run.genuine)
            if not (known or isinstance(error, _NEVER_DUE_TO_SYMBOLS)):
                run.note_refusal(f"{type(error).__name__}: {error}")
            elif isinstance(error, ZeroDivisionError):
                run.genuine.append(error)
        return self._on_event


def _is_same(entry: Any, before: Any) -> bool:
    return entry is before or (type(entry) is not Symbol and bool(entry == before))


def _is_raised_here(frame: FrameType, traceback: TracebackType | None) -> bool:
    """Whether by a ``raise`` or an ``assert`` in this frame."""
    deepest = traceback is None or traceback.tb_next is None
    return deepest and frame.f_code.co_code[frame.f_lasti] == _RAISE


def _came_through_users_code(traceback: TracebackType | None) -> bool:
    while traceback is not None and (traceback := traceback.tb_next) is not None:
        if is_users(traceback.tb_frame):
            return True
    return False


def _draws(frame: FrameType) -> bool:
    """Whether a library turns to a generator of its own accord. NumPy seeds one by ``random``."""
    if frame.f_code.co_name == "check_random_state":  # SciPy's; a distribution only keeps it
        return frame.f_back is None or "_distn_" not in frame.f_back.f_code.co_filename
    return frame.f_globals.get("__name__") == "random"


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The collector runs others' finalisers, which would be taken for the function's calls."""
    paused = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if paused:
            gc.enable()


def _may_run_uncopied(frame: FrameType) -> bool:
    """Libraries may, and the methods that they write for a class."""
    module, code = str(frame.f_globals.get("__name__")), frame.f_code
    if is_library(module):
        return True
    is_written = code.co_name.startswith(("__", "_parse_args")) or module.startswith("namedtuple_")
    return code.co_filename == "<string>" and (is_written or code.co_name == "<module>")


def _is_the_projects(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("transys.")


def _is_importing(frame: FrameType | None) -> bool:
    while frame is not None and not is_users(frame):
        if "importlib" in frame.f_code.co_filename:
            return True
        frame = frame.f_back
    return False
