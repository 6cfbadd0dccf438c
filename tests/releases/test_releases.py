"""What each release offered, and what it saved, still works. See README.md here."""

import builtins
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from releases import surface
from releases.systems import SYSTEMS

from controllers import load

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.txt"))
RUNS = {
    f"{release.name}/{name}": (release / f"{name}.npz", run)
    for release in RELEASES
    for name, run in json.loads((release / "runs.json").read_text()).items()
}


def positional(listed):
    first_star = next((k for k, name in enumerate(listed) if name[0] == "*"), len(listed))
    return [name.rstrip("=") for name in listed[:first_star]]


def takes_every_call(old, new):
    """Whether each call that fits the parameters ``old`` fits ``new``, with the same meaning."""
    before, after = ([name for name in listed if name != "*"] for listed in (old, new))
    kept = all(name in after or name + "=" in after for name in before)
    added = [name for name in after if name not in before and not name.endswith("=")]
    count = len(positional(old))
    in_order = positional(new)[:count] == positional(old)
    if any(re.match(r"\*\w", name) for name in old):  # a new one would swallow one of *args
        in_order &= len(positional(new)) == count
    return kept and in_order and all(name[0] == "*" for name in added)


def released(text):
    """Each name's parameters; and each class's bases and members, the inherited ones too."""
    names, bases, members = {}, {}, {}
    for line in text.splitlines():
        head, *parents = line.strip().split(" < ")
        name, called, listed = head.removesuffix(")").partition("(")
        parameters = listed.replace(",", " ").split() if called else None
        if line.startswith(" "):
            members[next(reversed(members))][name] = parameters
        else:
            names[name], bases[name], members[name] = parameters, parents, {}
    for name, parents in bases.items():
        for parent in parents:
            members[name] = members.get(parent, {}) | members[name]
    return names, bases, members


def breaks(text):
    """What a program that was written against these names could no longer do."""
    today = dict(surface.exported())
    kinds = today | {f"builtins.{name}": kind for name, kind in vars(builtins).items()}
    names, bases, members = released(text)
    for name, old in names.items():
        if name not in today:
            yield f"{name} is gone"
            continue
        item = today[name]
        if old is not None and not takes_every_call(old, surface.parameters(item)):
            yield f"{name} took {old}"
        for base in bases[name]:
            if not issubclass(item, kinds.get(base, ())):
                yield f"{name} was a {base}"
        present = surface.members(item) if inspect.isclass(item) else {}
        for member, old in members[name].items():
            if member not in present:
                yield f"{name}.{member} is gone"
            elif (old is None) != (present[member] is None):
                yield f"{name}.{member} was {'no' if old is None else 'a'} method"
            elif old is not None and not takes_every_call(old, present[member]):
                yield f"{name}.{member} took {old}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_name_takes_the_calls_that_it_took(release):
    assert list(breaks((release / "names.txt").read_text())) == []


@pytest.mark.parametrize(
    "new, fits",
    [
        ("a b= * c=", True),
        ("a= b= d= * e= c= **more", True),
        ("a b= c=", True),
        ("a * c=", False),
        ("a d= * c=", False),
        ("b= a * c=", False),
        ("a d= b= * c=", False),
        ("a * b= c=", False),
        ("a b * c=", False),
        ("a b= * c= d", False),
        ("a b= **more", False),
    ],
)
def test_only_optional_additions_keep_a_signature(new, fits):
    assert takes_every_call(["a", "b=", "*", "c="], new.split()) == fits


def test_a_removal_is_seen():
    text = "transys.Ball\ntransys.Box(low, high) < transys.Grid\n    volume\n    centre()\n"
    assert list(breaks(text)) == [
        "transys.Ball is gone",
        "transys.Box took ['low', 'high']",
        "transys.Box was a transys.Grid",
        "transys.Box.volume is gone",
        "transys.Box.centre was a method",
    ]


@pytest.mark.parametrize("name", RUNS)
def test_a_released_file_verifies_and_goes_on_as_it_did(name):
    path, run = RUNS[name]
    item = load(path, system=SYSTEMS[path.stem]() if path.stem in SYSTEMS else None)
    assert type(item).__name__ == run["kind"]
    if run["status"] is not None:
        assert item.verify().status == run["status"] == "proved"
    controller = getattr(item, "controller", item)
    measurements, inputs = zip(*run["steps"], strict=True)
    if isinstance(inputs[0], str):  # a finite system, whose tuples JSON made lists of
        states = [tuple(x) if isinstance(x, list) else x for x in measurements]
        assert tuple(map(controller.step, states)) == inputs
    else:
        np.testing.assert_allclose([controller.step(y) for y in measurements], inputs, 1e-9, 1e-12)
