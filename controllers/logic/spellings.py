"""The tokens of a formula, as Spot, SPIN, TuLiP, NuSMV, PRISM and papers on STL spell them."""

from __future__ import annotations

import re
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

from .times import SECONDS, Bound, End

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

NUMBER = r"(?:[0-9]{1,400}(?:\.(?!\.)[0-9]{0,400})?|\.[0-9]{1,400})(?:[eE][-+]?[0-9]{1,3})?"
_UNIT = "|".join(SECONDS)
_END = rf"({NUMBER}) *({_UNIT})?"
_INTERVAL = re.compile(
    rf"\s*_?\{{?\[ *{_END} *(?:(:|,|\.\.) *(?:{_END}|inf *(?:{_UNIT})?|∞|\$)? *)?([\])])\}}?"
)
_LIMIT = re.compile(r"\s*_?\{?(<=|≤|<|>=|≥|>|=) *([0-9]{1,9}(?:\.[0-9]{1,30})?)(?![0-9]|\.[0-9])")
_AFTER_A_LIMIT = re.compile(rf"( *)({_UNIT})\b")
_WORD = re.compile(
    rf'"\w+"|[GFXURWM]+(?=_[\[{{])|{"|".join(map(re.escape, _SIGNS))}|\w+|[<>!=]=|\S'
)

COMPARISON = "a comparison"
# Each relation as one of <=, >= and ==, or its negation.
RELATIONS = {"<=": "<=", "≤": "<=", ">=": ">=", "≥": ">=", "==": "==", "=": "=="}
RELATIONS |= {">": "!<=", "<": "!>=", "!=": "!==", "≠": "!=="}
_ARITHMETIC = {*"+-*/^%,()\N{MINUS SIGN}", "**"}
PIECE = re.compile(
    rf'"[^"]+"|[GFXURWM]+(?=_[\[{{])|{"|".join(map(re.escape, _SIGNS))}|{NUMBER}'
    r"|\w+(?:\[[0-9]+\])?|[<>!=]=|\*\*|\S"
)
_PREFIX = re.compile("[GFX]+|!")
_BEFORE_AN_OPERAND = {*"(!&|GFXURWM", "->", "<->", "xor"}
_DEEPEST = 60

_BOUNDS = "a bound is X[k], F[i:j], G[i:j] or U[i:j], in whole steps or in ms, s, min or h"
_ADVICE = (
    dict.fromkeys(RELATIONS, "a comparison has a sum of outputs and numbers on either side")
    | dict.fromkeys(["^", "*", "+", "-"], "tools differ on its meaning, so write &, |, ! or xor")
    | dict.fromkeys("YZHOST", "operators about the past are not supported")
    | dict.fromkeys("AEP", "leave out path quantifiers, and give a probability as confidence")
    | dict.fromkeys("[]{},:", _BOUNDS)
    | dict.fromkeys(
        ["AG", "AF", "AX", "EG", "EF", "EX"], "CTL is not supported, so write G, F or X"
    )
)


class Token(NamedTuple):
    """``text`` is the meaning, and ``typed`` what stands at ``position``."""

    text: str
    typed: str
    position: int
    bound: Bound | None = None


def tokens(text: str, names: Collection[str], outputs: Collection[str] = ()) -> list[Token]:
    """The tokens, and an empty one for the end. A region's name is never taken for a spelling.

    A whole comparison is one token. It has a relation that is no part of a bound or of an arrow,
    which a formula over regions alone never has. So no name of an output changes such a formula.
    """
    found: list[Token] = []
    position, wants_operand = 0, True
    while match := _WORD.search(text, position):
        typed, start, position = match[0], match.start(), match.end()
        if wants_operand and (end := _end_of_comparison(text, start, outputs)):
            found.append(Token(COMPARISON, text[start:end], start))
            position, wants_operand = end, False
            continue
        word = typed.strip('"') or typed
        if word not in names or not word.isidentifier():
            word = _meaning(word)
        glued = re.fullmatch(r"([GFX]+?)(\w*)", word) and _operators_before_a_name(word, names)
        found += [Token(piece, typed, start + k) for k, piece in enumerate(glued or [word])]
        last = found[-1].text
        if re.fullmatch("[GFXURWM]", last):
            bound, position = _bound(text, position, names, outputs)
            found[-1] = found[-1]._replace(bound=bound)
        wants_operand = last in _BEFORE_AN_OPERAND and not (last == "xor" and last in names)
    return [*found, Token("", "", len(text.rstrip()))]


def is_prefix(word: str) -> bool:
    """Whether a word is an operator that comes before its operand."""
    return bool(_PREFIX.fullmatch(_meaning(word)))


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


def _meaning(word: str) -> str:
    return _MEANINGS.get(word.lower() if len(word) > 1 else word, word)


def _end_of_comparison(text: str, start: int, outputs: Collection[str]) -> int | None:
    """Where the comparison that begins at ``start`` ends, if one does. It runs up to the first
    operator of the logic, and has a relation outside all of its own brackets."""
    end, depth, related, wants_operand = start, 0, False, True
    for match in PIECE.finditer(text, start):
        piece, word = match[0], match[0].strip('"').partition("[")[0]
        if piece in RELATIONS:
            if depth and not related:
                return None
            related = wants_operand = True
        elif piece in _ARITHMETIC:
            depth += (piece == "(") - (piece == ")")
            wants_operand = piece != ")"
            if not 0 <= depth <= _DEEPEST:
                break
        elif not re.match(r'\w|\.[0-9]|".', piece):
            break
        else:
            is_output = piece.strip('"') in outputs and (piece[0] == '"' or not is_prefix(word))
            is_operator = is_prefix(word) or _meaning(word) in _BEFORE_AN_OPERAND
            if is_operator and not (wants_operand and is_output):
                break
            wants_operand = False
        end = match.end()
    return end if related else None


def _bound(
    text: str, position: int, names: Collection[str], outputs: Collection[str]
) -> tuple[Bound | None, int]:
    """The bound that stands at ``position``, if one does, and where the text goes on."""
    if match := _INTERVAL.match(text, position):
        number, unit, separator, last, last_unit, closing = match.groups("")
        first = End(Fraction(number), unit)
        if not separator:
            return Bound(first, first, lone=True), match.end()
        end = End(Fraction(last), last_unit, closing == ")") if last else None
        return Bound(first, end), match.end()
    if not (match := _LIMIT.match(text, position)):
        return None, position
    relation, position, unit = match[1], match.end(), ""
    after = _AFTER_A_LIMIT.match(text, position)  # In F<=5 s, s may be a region or an output.
    if after and after[2] not in names and not (after[1] and after[2] in outputs):
        position, unit = after.end(), after[2]
    position += text.startswith("}", position)
    limit = End(Fraction(match[2]), unit, relation in "<>")
    if relation in ("<=", "≤", "<"):
        return Bound(End(Fraction(0)), limit), position
    return Bound(limit, limit if relation == "=" else None), position
