"""What is recorded while a function runs on symbols: its operations, choices and refusals."""

from __future__ import annotations

import linecache
import math
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType, FunctionType
from typing import Any, NamedTuple, NoReturn

from .graph import TRUTHS, Graph, Node

MAX_DECISIONS, MAX_NODES = 200, 20_000
# The operations that real operands can make undefined, or overflow.
_PARTIAL = frozenset(
    """divide reciprocal floor_divide remainder fmod power float_power sqrt log log2 log10 log1p
    arcsin arccos arctanh exp exp2 expm1 sinh cosh expm inverse""".split()  # noqa: SIM905
)
_NO_LARGER_THAN_THE_SUM = {"add", "subtract", "negative", "absolute", "trunc", "where"}
_NO_LARGER_THAN_THE_SUM |= {"maximum", "minimum"}
FOLLOWED = ("numpy", "scipy", "statistics")  # whose Python is traced where it has no model
CHANGES = "it changes {}, which outlives the call"
DRAWS = "it draws a random number"
AS_TEXT = "<a traced number>"


class Untraceable(ValueError):
    """A function does something that cannot be recorded. The message names the line."""

    @property
    def is_no_function(self) -> bool:
        """Whether it is because the function has a memory, or is random."""
        return CHANGES.partition("{}")[2] in str(self) or DRAWS in str(self)


class Refusal(BaseException):
    """Ends a run that cannot be recorded. It is no ``Exception``, so few handlers catch it."""


class Scope(dict[str, Any]):
    """Where the copy of a user's function looks its names up. It marks that function's frames."""


class Tape:
    """A growing graph, in which equal nodes are one."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self.may_be_undefined: list[bool] = []
        self.sizes: list[float] = []  # a bound on each node's size, where one is plain to see
        self._needs: list[int] = []  # a bit for each partial operation that the node needs

    def add(self, node: Node) -> int:
        """The node's number."""
        if (number := self._numbers.get(node)) is None:
            number = self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            special = node.operation == "constant" and node.value in ("nan", "inf", "-inf")
            inherited = any(self.may_be_undefined[k] for k in node.operands)
            self.may_be_undefined.append(special or inherited or self._is_partial(node))
            self.sizes.append(self._size_of(node))
            self._needs.append(self._needs_of(node) | self._is_partial(node) << number)
        return number

    def constant(self, value: float) -> int:
        """The number of a constant's node."""
        return self.add(Node("constant", value=float(value).hex()))

    def _is_partial(self, node: Node) -> bool:
        if node.operation not in _PARTIAL:
            return False
        last = self.nodes[node.operands[-1]]
        known = float.fromhex(last.value) if last.operation == "constant" else math.nan
        if node.operation in ("power", "float_power"):
            return not (known >= 0 and known.is_integer())
        return not (len(node.operands) == 2 and abs(known) > 0)

    def _size_of(self, node: Node) -> float:
        sizes = [self.sizes[k] for k in node.operands]
        if node.operation == "constant":
            return abs(float.fromhex(node.value))
        if node.operation in TRUTHS or node.operation in ("sign", "sin", "cos", "tanh"):
            return 1.0
        if node.operation in _NO_LARGER_THAN_THE_SUM:
            return sum(sizes)
        return math.prod(sizes) if node.operation == "multiply" else math.inf

    def _needs_of(self, node: Node) -> int:
        needs = [self._needs[k] for k in node.operands]
        if node.operation == "where":
            return needs[0] | (needs[1] & needs[2])
        if node.operation == "heaviside":
            return needs[0]
        if node.operation in ("power", "float_power") and self._is_zero(node.operands[1]):
            return 0
        return -1 if node.value == "nan" else (needs[0] | needs[-1] if needs else 0)

    def _is_zero(self, number: int) -> bool:
        node = self.nodes[number]
        return node.operation == "constant" and not float.fromhex(node.value)

    def needs(self, number: int, partial: int) -> bool:
        """Whether a node is undefined wherever the node ``partial`` is."""
        return bool(self._needs[number] >> partial & 1)

    def agree(self, first: list[int], second: list[int]) -> bool:
        """Whether two lists of nodes are the same formulas, but for terms with the factor 0."""
        zero, bare, known = self.constant(0), list[int](), dict[Node, int]()
        for number, node in enumerate(self.nodes):
            operands = tuple(bare[k] for k in node.operands)
            if self._is_zero(number) or (node.operation == "multiply" and zero in operands):
                bare.append(zero)
            elif node.operation == "add" and zero in operands:
                bare.append(operands[operands[0] == zero])
            else:
                bare.append(known.setdefault(node._replace(operands=operands), number))
        return [bare[k] for k in first] == [bare[k] for k in second]

    def graph(self, outputs: list[int]) -> Graph:
        """The graph of these nodes."""
        return Graph(tuple(self.nodes), tuple(outputs)).pruned()


class Decision(NamedTuple):
    """On this run the node ``condition`` is ``choice``. If it is ``open``, another run must try
    the other choice; if not, that is known to end in an exception. Where the condition holds, the
    node ``undefined`` is so, if there is one."""

    condition: int
    choice: bool
    open: bool = True
    undefined: int | None = None


class Run:
    """One call on symbols. Its first open choices are ``given``, and later ones are True. With
    ``one_kind``, no symbol stands for numbers of several types. ``world`` makes the copies."""

    def __init__(self, nodes: Tape, given: list[bool], world: Any, *, one_kind: bool) -> None:
        self.nodes, self._given, self._opened, self.world = nodes, given, 0, world
        self.one_kind, self.kind_matters = one_kind, False
        self.decisions: dict[int, Decision] = {}
        self.refusal: str | None = None
        self.genuine: list[BaseException] = []  # exceptions that numbers would raise too
        self.unprinted_text: list[str] = []  # where a symbol became text, until that is printed
        self.lent: list[
            tuple[Any, list[Any]]
        ] = []  # arrays that a library holds, and their entries

    def record(self, node: Node) -> int:
        """The number of a node."""
        if (number := self.nodes.add(node)) >= MAX_NODES:
            refuse(f"it takes more than {MAX_NODES:,} operations")
        return number

    def decide(self, condition: int, undefined: int | None = None) -> bool:
        """Whether a condition holds on this run."""
        if condition not in self.decisions:
            if self._opened >= MAX_DECISIONS:
                refuse(f"it branches more than {MAX_DECISIONS} times in one call")
            choice = self._given[self._opened] if self._opened < len(self._given) else True
            self.decisions[condition] = Decision(condition, choice, True, undefined)
            self._opened += 1
        return self.decisions[condition].choice

    def raise_if(self, condition: int, error: Exception, undefined: int | None = None) -> None:
        """Numbers raise ``error`` where the condition holds. That is a branch like any other, but
        it needs no run of its own if no function under way has a handler."""
        if not may_be_caught():
            self.exclude(condition, undefined)
        if self.decide(condition, undefined):
            self.genuine.append(error)
            raise error

    def exclude(self, condition: int, undefined: int | None) -> None:
        """The function is undefined where the condition holds."""
        self.decisions.setdefault(condition, Decision(condition, False, False, undefined))

    def note_refusal(self, reason: str) -> None:
        """The first one stands."""
        self.refusal = self.refusal or reason + place()


RUN: ContextVar[Run] = ContextVar("the run under way")


def refuse(reason: str) -> NoReturn:
    """End the run under way."""
    RUN.get().note_refusal(reason)
    raise Refusal(reason)


def need_one_kind() -> NoReturn:
    """End the run under way, so that the trace begins again with ``one_kind``."""
    RUN.get().kind_matters = True
    raise Refusal


def may_be_caught() -> bool:
    """Whether any of the user's functions that are under way has a ``try`` or a ``with``."""
    return any(frame.f_code.co_exceptiontable for frame in _users_frames())


def is_copied(function: Any) -> bool:
    """Whether this is the copy of a user's function."""
    is_function = type(function) is FunctionType
    return is_function and isinstance(function.__builtins__, Scope)


def is_users(frame: FrameType) -> bool:
    """Whether a frame runs the copy of a user's function."""
    return isinstance(frame.f_builtins, Scope)


def _users_frames(innermost: FrameType | None = None) -> Iterator[FrameType]:
    frame: FrameType | None = innermost or sys._getframe()
    while frame is not None:
        if is_users(frame):
            yield frame
        frame = frame.f_back


def _is_followed(frame: FrameType) -> bool:
    """Whether it is a library's, or else text that ``eval`` was given."""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in FOLLOWED or frame.f_code.co_filename == "<string>"


def place(frame: FrameType | None = None) -> str:
    """The line of the user's code that is running, as the end of a message."""
    if not (frames := list(_users_frames(frame))):
        return ""
    frame = min(frames, key=_is_followed)  # the innermost of the user's own, if there is one
    code, line = frame.f_code, frame.f_lineno
    text = linecache.getline(code.co_filename, line or 0).strip()
    return f", in {code.co_name} at line {line} of {code.co_filename}" + (text and f": {text}")
