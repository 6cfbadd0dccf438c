import pytest

from controllers.logic.parser import parse

NAMES = ["a", "b", "c", "Goal", "zone_ä"]


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("FG a", "F G a"),
        ("<>[] Goal && ~zone_ä", "F G Goal & !zone_ä"),
        ("a | b & c", "a | (b & c)"),
        ("!a U b & G c", "(!a U b) & G c"),
        ("a U b U c", "a U (b U c)"),
        ("a -> b -> c", "!a | !b | c"),
        ("a <-> b", "(!a | b) & (!b | a)"),
        ("!(a U X b)", "!a R X !b"),
        ("!(a W b)", "!a M !b"),
        ("\tG\n(a||0) ", "G (a | false)"),
    ],
)
def test_precedence_and_normal_form(text, meaning):
    assert str(parse(text, NAMES)) == meaning
    assert parse(meaning, NAMES) == parse(text, NAMES)


@pytest.mark.parametrize(
    ("text", "position", "problem"),
    [
        ("G (a & )", 7, "expected a region"),
        ("G (a", 4, r"expected '\)'"),
        ("F a b", 4, "expected an operator"),
        ("F G comfy", 4, "unknown region 'comfy'"),
        ("a $ b", 2, "expected an operator"),
        ("", 0, "expected a region"),
        ("(" * 999, 51, "nested"),
    ],
)
def test_errors_point_at_their_position(text, position, problem):
    with pytest.raises(ValueError, match=f"position {position}: {problem}") as error:
        parse(text, NAMES)
    assert str(error.value).splitlines()[-1] == " " * (4 + position) + "^"


def test_equivalences_cannot_blow_up():
    with pytest.raises(ValueError, match="doubles its sides"):
        parse("(" * 40 + "a" + " <-> X b)" * 40, NAMES)
