"""The tokens of a formula, as Spot, SPIN, TuLiP, NuSMV, PRISM and papers on STL spell them."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

RESERVED = re.compile(r"[GFX]+|[URWM]|true|false")

_SPELLINGS = {
    "!": "~ ¬ not",
    "&": "&& /\\ ∧ ∩ and",
    "|": "|| \\/ \N{LOGICAL OR} \N{UNION} or",
    "->": "=> --> ==> → ⇒ ⟶ ⟹ implies",
    "<->": "<=> <--> ↔ ⇔ ⟷ ⟺ iff xnor",
    "xor": "⊕ ⊻ xor",
    "G": "[] □ ◻ ☐ always globally",
    "F": "<> ◇ ◊ ♢ ⋄ eventually finally",
    "X": "() ○ ◯ next",
    "U": "\N{MATHEMATICAL SCRIPT CAPITAL U} until",
    "R": "V release",
    "true": "1 \N{DOWN TACK} true",
    "false": "0 ⊥ false",
}
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_SIGNS = sorted(
    (word for word in [*_MEANINGS, "->", "<->"] if not word.isalnum()), key=len, reverse=True
)

_NUMBER = r"[0-9]{1,9}(?![0-9]|\.[0-9])"
_INTERVAL = rf"\[ *({_NUMBER}) *(?:(:|,|\.\.) *({_NUMBER}|inf|∞|\$)? *)?([\])])"
_BOUND = re.compile(rf"\s*_?\{{?(?:{_INTERVAL}|(<=|≤|<|>=|≥|>|=) *({_NUMBER}))\}}?")
_WORD = re.compile(
    rf'"\w+"|[GFXURWM]+(?=_[\[{{])|{"|".join(map(re.escape, _SIGNS))}|\w+|[<>!=]=|\S'
)

_COMPARISON = (
    "formulas speak of named regions, so put the condition in regions as a Box or a Polytope"
)
_ADVICE = (
    dict.fromkeys(["<", ">", "<=", ">=", "=", "==", "!=", "≤", "≥", "≠"], _COMPARISON)
    | dict.fromkeys(["^", "*", "+", "-"], "tools differ on its meaning, so write &, |, ! or xor")
    | dict.fromkeys("YZHOST", "operators about the past are not supported")
    | dict.fromkeys("AEP", "leave out path quantifiers, and give a probability as confidence")
    | dict.fromkeys("[]{},:", "a step bound is X[k], F[i:j], G[i:j] or U[i:j], in whole steps")
    | dict.fromkeys(
        ["AG", "AF", "AX", "EG", "EF", "EX"], "CTL is not supported, so write G, F or X"
    )
)


class Bound(NamedTuple):
    """The steps ``first..last``; ``last`` is ``None`` for no end. ``lone`` is the form [k]."""

    first: int
    last: int | None
    lone: bool = False


class Token(NamedTuple):
    """``text`` is the meaning, and ``typed`` what stands at ``position``."""

    text: str
    typed: str
    position: int
    bound: Bound | None = None


def tokens(text: str, names: Collection[str]) -> list[Token]:
    """The tokens, and an empty one for the end. A region's name is never taken for a spelling."""
    found: list[Token] = []
    position = 0
    while match := _WORD.search(text, position):
        typed, start, position = match[0], match.start(), match.end()
        word = typed.strip('"') or typed
        if word not in names or not word.isidentifier():
            word = _MEANINGS.get(word.lower() if len(word) > 1 else word, word)
        glued = re.fullmatch(r"([GFX]+?)(\w*)", word) and _operators_before_a_name(word, names)
        found += [Token(piece, typed, start + k) for k, piece in enumerate(glued or [word])]
        if re.fullmatch("[GFXURWM]", found[-1].text) and (bound := _BOUND.match(text, position)):
            found[-1], position = found[-1]._replace(bound=_read_bound(bound)), bound.end()
    return [*found, Token("", "", len(text.rstrip()))]


def advice(token: Token) -> str | None:
    """What to say of a token that is an operator in some other tool."""
    if (help_ := _ADVICE.get(token.typed)) is None:
        return None
    return f"the operator {token.typed!r} is not read here: {help_}"


def _operators_before_a_name(word: str, names: Collection[str]) -> list[str] | None:
    """GF as G F, and GFgoal as G F goal."""
    if re.fullmatch("[GFX]+", word):
        return list(word)
    run = len(word) - len(word.lstrip("GFX"))
    cut = next((k for k in range(run + 1) if word[k:] in names), None)
    return None if cut is None else [*word[:cut], word[cut:]]


def _read_bound(match: re.Match[str]) -> Bound:
    first, separator, last, closing, comparison, number = match.groups()
    if comparison:
        steps = int(number)
        if comparison == "=":
            return Bound(steps, steps)
        if comparison in ("<=", "≤", "<"):
            return Bound(0, steps - (comparison == "<"))
        return Bound(steps + (comparison == ">"), None)
    if not separator:
        return Bound(int(first), int(first), lone=True)
    if last is None or not last.isdigit():
        return Bound(int(first), None)
    return Bound(int(first), int(last) - (closing == ")"))
