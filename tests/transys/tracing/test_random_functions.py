"""Random Python functions: each is refused, or its trace equals it."""

import math
import re

import numpy as np
import pytest
from scipy.interpolate import interp1d

from oracles import assert_computes
from transys.tracing.functions import trace
from transys.tracing.recorder import Untraceable

# N is a number, T a truth value, V a vector of two, and a, b, v, items and book are variables.
NUMBERS = """(N + N); (N - N); (N * N); (N / (2 + abs(N))); (-N); float(N); (N ** 2); math.sin(N);
    np.tanh(N); max(N, N); min(N, 1); max(0, N); (N if T else N); (T + T); (T * N); (1 - T); int(T);
    sum([T, T]); np.sum([T, T]); np.where(T, N, N)[()]; math.floor(N); round(N); helper(N); V[1];
    V.sum(); (V @ V); (V > N).sum(); np.clip(N, -1, 1); math.sqrt(N); (1 / float(N)); table(N)[()];
    items[-1]; book.get('k', 2); len(items); np.max(V); np.sign(N); sorted([N, N])[0]"""
TRUTHS = """(N > N); (N <= N); (float(N) < 0.3); (T and T); (T or T); (not T); (T & T); (T | T);
    (-1 < N < 1); (V > N).any(); (N == 0); isinstance(N, float); math.isclose(N, N, abs_tol=0.4)"""
VECTORS = """np.array([N, N]); (V + V); (N * V); (MATRIX @ V); V[::-1]; np.where(V > 0, V, N);
    np.minimum(V, N); V.copy(); (1.0 * (V > 0)); np.array([T, T]); np.array([T, 1]);
    np.sin(1.0 * V)"""
LEAVES = {
    "N": "x[0]; x[1]; u[0]; a; b; 0.37; 2; x[0]; x[1]",
    "T": "(x[0] > 0.2); (u[0] < x[1]); (float(x[1]) > 0); True",
    "V": "x; v; MATRIX[0]; np.ones(2)",
}
SIMPLE = """a = N; b = N; a += N; b *= N; v = V; v[0] = N; v[1] += T; v += V; v[v > N] = 0.5;
    items.append(N); book['k'] = N; a, b = b, N; w = v; w[0] = N; assert T"""
IMPURE = "MEMORY['k'] = N; a = MEMORY['k']; LOG.append(1); a += RNG.random(); MATRIX[0, 0] = N"
BLOCKS = [
    ["if T:"],
    ["if T:", "else:"],
    ["if T:", "elif T:", "else:"],
    ["for _ in range(2):"],
    ["for b in [N, N]:"],
    ["try:", "except ValueError:"],
    ["try:", "except Exception:"],
    ["try:", "except ArithmeticError:", "finally:"],
    ["with np.errstate(all='ignore'):"],
]


def pick(rng, options):
    return rng.choice([option.strip() for option in options.split(";")])


def expanded(rng, template, depth):
    """With something random in the place of each capital that stands alone."""

    def part(match):
        kind = match[0]
        if depth == 0 or rng.random() < 0.3:
            return pick(rng, LEAVES[kind])
        return expanded(rng, pick(rng, {"N": NUMBERS, "T": TRUTHS, "V": VECTORS}[kind]), depth - 1)

    return re.sub(r"\b[NTV]\b", part, template)


def block(rng, depth, impure):
    lines = []
    for _ in range(rng.integers(1, 3)):
        if depth and rng.random() < 0.6:
            for head in BLOCKS[rng.integers(len(BLOCKS))]:
                lines += [
                    expanded(rng, head, 1),
                    *("    " + s for s in block(rng, depth - 1, impure)),
                ]
        elif rng.random() < 0.08:
            lines.append(expanded(rng, pick(rng, "return N, N, V; raise ValueError('no')"), 1))
        else:
            lines.append(expanded(rng, pick(rng, IMPURE if rng.random() < impure else SIMPLE), 2))
    return lines


def random_function(rng, impure=0.0):
    start = "a, b, v, items, book = x[0], 1, x + u, [x[1]], {}; w = v.copy()"
    body = [start, *block(rng, 2, impure), expanded(rng, "return a + w[0], b + N, v", 2)]
    source = "\n    ".join(["def f(x, u):", *body])
    source += f"\ndef helper(s):\n    return {pick(rng, 's / 2; math.cos(s); s if s > 0 else 0')}"
    names = {"math": math, "np": np, "table": interp1d([-1, 0, 1.5], [1, -1, 0.5])}
    names |= {"MATRIX": np.array([[0.5, 0.2], [-0.1, 0.6]]), "MEMORY": {"k": 1.0}, "LOG": []}
    exec(compile(source, "random function", "exec"), names := names | {"RNG": rng})
    return names["f"], names, source


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_random_function_is_refused_or_traced_exactly(seed):
    """``trace`` does not compare, so this tests the argument for it, and not the safety net."""
    rng, traced = np.random.default_rng(seed), 0
    for _ in range(40):
        function, names, source = random_function(rng, impure=0.03)
        try:
            graph = trace(function, [2, 1])
        except Untraceable:
            graph = None
        assert (names["MEMORY"], names["LOG"], names["MATRIX"][0, 0]) == ({"k": 1.0}, [], 0.5)
        if graph is not None:
            print(source)
            traced += assert_computes(graph, function, points=400, special=[0.2, 0.3]) > 0
    assert traced >= 20
