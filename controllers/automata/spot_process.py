"""Run Spot in a process of its own, which can be stopped, and whose settings stay its own.

Run as a script, this file is that process. It answers one line of JSON with another.
"""

from __future__ import annotations

import atexit
import faulthandler
import itertools
import json
import os
import signal
import subprocess
import sys
from typing import Any

MAX_SECONDS = 600
_workers: dict[int, subprocess.Popen[str]] = {}  # by process, since a fork must not share one


def translate(text: str, codes: list[str], bits: int, limit: int) -> dict[str, Any]:
    """Spot's automaton for a formula over p0, p1, ..., read at the valuations ``codes``.

    The result has the ``start``, and for each state a target and a priority for each code, as
    ``moves``. A state that has ``decided`` the formula, for every valuation, has its parity there.
    One thread at a time may call this.
    """
    if (worker := _workers.get(os.getpid())) is None or worker.poll() is not None:
        command = [sys.executable, "-P", "-W", "ignore", __file__, *filter(None, sys.path)]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        worker = subprocess.Popen(command, text=True, stderr=subprocess.DEVNULL, **pipes)
        _workers[os.getpid()] = worker
    answer = ""
    try:
        assert worker.stdin is not None and worker.stdout is not None
        print(json.dumps([text, codes, bits, limit]), file=worker.stdin, flush=True)
        answer = worker.stdout.readline()
    finally:
        if not answer:  # interrupted, or it died
            _stop()
    if not answer:
        raise ValueError(f"Spot failed on the formula, or took more than {MAX_SECONDS} s")
    if "error" in (result := json.loads(answer)):
        raise ValueError(f"Spot cannot translate the formula: {result['error']}")
    return result


@atexit.register
def _stop() -> None:
    if (worker := _workers.pop(os.getpid(), None)) is not None:
        with worker:
            worker.kill()


def priority_of(marks: list[int], accepting: bool) -> int:
    """The greatest colour. An edge with none ranks below all, with the parity that it has alone."""
    return max(marks) if marks else -2 if accepting else -1


def require_max_even(colourings: set[tuple[int, ...]], accepts: Any) -> None:
    """Refuse an automaton whose acceptance is not that of its priorities, on some set of edges."""
    if len(colourings) > 16:
        raise ValueError("its automaton has too many colours")
    for count in range(1, len(colourings) + 1):
        for seen in itertools.combinations(colourings, count):
            greatest = max(priority_of(list(marks), accepts([])) for marks in seen)
            if accepts(sorted({mark for marks in seen for mark in marks})) != (greatest % 2 == 0):
                raise ValueError("its automaton's acceptance is not a max-even parity condition")


def _answer(text: str, codes: list[str], bits: int, limit: int) -> dict[str, Any]:
    import spot  # isort: skip (it must be loaded before buddy)
    import buddy

    graph = spot.translate(text, "parity max even", "colored", "deterministic", "complete")
    for bit in range(bits):
        graph.register_ap(f"p{bit}")
    valuations = [
        spot.formula_to_bdd(spot.formula(code), graph.get_dict(), graph) for code in codes
    ]

    def accepts(marks: list[int]) -> bool:
        return graph.acc().accepting(spot.mark_t(marks))

    def edges(state: int) -> list[tuple[Any, int, int]]:
        return [
            (edge.cond, edge.dst, priority_of(list(edge.acc.sets()), accepts([])))
            for edge in graph.out(state)
        ]

    require_max_even({tuple(edge.acc.sets()) for edge in graph.edges()}, accepts)
    moves: dict[int, list[tuple[int, int]]] = {}
    states, decided = [graph.get_init_state_number()], {}
    seen = set(states)
    for state in itertools.islice(states, limit + 3):  # two of them may have decided
        leaving, moves[state] = edges(state), []
        outcomes = {(target, priority % 2) for _, target, priority in leaving}
        if outcomes in ({(state, 0)}, {(state, 1)}):
            decided[state] = outcomes.pop()[1]
        for valuation in valuations:
            taken = [edge[1:] for edge in leaving if buddy.bdd_implies(valuation, edge[0])]
            if len(taken) != 1:
                raise ValueError("its automaton is not deterministic and complete")
            moves[state].append(taken[0])
            if taken[0][0] not in seen:
                seen.add(taken[0][0])
                states.append(taken[0][0])
    if len(states) > len(moves):
        raise ValueError(f"it needs more than {limit:,} automaton states")
    return {"start": states[0], "moves": moves, "decided": decided}


def _serve() -> None:
    sys.path[:0] = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller decides what Ctrl-C ends
    for line in sys.stdin:
        # This watchdog works on every system, and also ends a process whose caller was killed.
        faulthandler.dump_traceback_later(MAX_SECONDS, exit=True)
        try:
            answer = _answer(*json.loads(line))
        except Exception as error:  # Spot raises SyntaxError, RuntimeError and more
            answer = {"error": str(error).strip()[-300:]}
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
