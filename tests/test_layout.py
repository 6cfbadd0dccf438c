"""The architecture of docs/architecture.md. Imports inside functions count like any other."""

import ast
import functools
import re
from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent
# Each folder may import itself and those before it.
ORDER = [
    "transys.support",
    "transys.geometry",
    "transys.compiled",
    "transys.tracing",
    "transys.intervals",
    "transys",
    "transys.observers",
    "transys.interop",
    "transys.uncertain",
    "transys.abstraction",
    "transys.abstraction.estimate",
    "relations",
    "relations.finite",
    "relations.linear",
    "relations.tracking",
    "relations.uncertain",
    "relations.nonlinear",
    "relations.hierarchy",
    "relations.tube",
    "relations.symbolic",
    "relations.testing",
    "controllers.logic",
    "controllers.automata",
    "controllers.files",
    "controllers.synthesis",
    "controllers.feedback",
    "controllers.guarantees",
    "controllers.guarantees.impossible",
    "controllers.guarantees.grid",
    "controllers.guarantees.tracking",
    "controllers.guarantees.game",
    "controllers.guarantees.tube",
    "controllers.search",
    "controllers.search.grid",
    "controllers.search.tracking",
    "controllers.search.uncertain",
    "controllers.search.nonlinear",
    "controllers.search.game",
    "controllers.search.hierarchy",
    "controllers.search.tube",
    "controllers.plots",
    "controllers",
    "case_studies",
    "case_studies.nonlinear",
]
PACKAGES = ["transys", "relations", "controllers", "case_studies"]
SOLVERS = ["picos", "cvxopt", "highspy", "scipy.optimize"]
SEARCHES = [
    "controllers.search",
    "controllers.synthesis.parity_game",
    "controllers.synthesis.reactive",
    "relations.linear.lmi_search",
    "relations.linear.certification",
]
TRUSTED = [
    "controllers.guarantees",
    "controllers.synthesis.strategy_check",
    "transys.intervals",
    "relations.linear.quadratic",
    "relations.tracking",
    "relations.uncertain",
    "relations.nonlinear",
    "relations.hierarchy",
    "relations.tube",
    "controllers.feedback",
    "relations.symbolic.feedback_refinement",
]
# It asks linprog which faces bound a polytope, and checks the answer in exact arithmetic.
CHECKED_HINTS = {("transys.geometry.sets", "scipy.optimize")}

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def folder(module):
    return ".".join(FILES[module].relative_to(ROOT).parent.parts)


@functools.cache
def written_imports(module):
    """Pairs of a module and a name in it, or None."""
    pairs = []
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            pairs += [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            here = folder(module).split(".")
            base = here[: len(here) + 1 - node.level] if node.level else []
            source = ".".join([*base, *filter(None, [node.module])])
            pairs += [(source, alias.name) for alias in node.names]
    return pairs


def origin(source, name):
    """The file that an imported name comes from, looking through a package's front."""
    if f"{source}.{name}" in FILES:
        return f"{source}.{name}"
    if source in FILES and FILES[source].name == "__init__.py":
        return next((origin(*pair) for pair in written_imports(source) if pair[1] == name), source)
    return source if source in FILES or name is None else f"{source}.{name}"


def within(module, prefixes):
    return any(module == prefix or module.startswith(prefix + ".") for prefix in prefixes)


GRAPH = nx.DiGraph(
    (module, origin(*pair))
    for module, path in FILES.items()
    if path.name != "__init__.py"
    for pair in written_imports(module)
)


def test_every_folder_has_its_place_and_says_what_it_is_for():
    assert {folder(module) for module in FILES} == set(ORDER)
    for name in ORDER:
        assert ast.get_docstring(ast.parse(FILES[name].read_text("utf-8"))), name


def test_imports_run_one_way():
    upward = [
        (importer, imported)
        for importer, imported in GRAPH.edges
        if imported in FILES and ORDER.index(folder(imported)) > ORDER.index(folder(importer))
    ]
    assert upward == []


def test_no_file_imports_the_front_of_its_own_package_and_case_studies_only_fronts():
    for module in (module for module in GRAPH if module in FILES):
        for source, name in written_imports(module):
            if within(module, ["case_studies"]):
                assert source in PACKAGES or not within(source, PACKAGES[:-1]), module
            elif source == module.split(".")[0]:
                assert f"{source}.{name}" in FILES, module


@pytest.mark.parametrize("trusted", TRUSTED)
def test_trusted_code_reaches_no_search_and_no_solver(trusted):
    graph = GRAPH.copy()
    graph.remove_edges_from(
        [(a, b) for a, b in GRAPH.edges if any(a == c and within(b, [d]) for c, d in CHECKED_HINTS)]
    )
    modules = [module for module in graph if within(module, [trusted])]
    reached = set().union(*(nx.descendants(graph, module) for module in modules))
    assert modules and [module for module in reached if within(module, SOLVERS + SEARCHES)] == []


def test_the_search_does_reach_the_solvers():
    """So the test above can see what it looks for."""
    assert any(within(module, SOLVERS) for module in nx.descendants(GRAPH, "controllers.methods"))


def test_circles_and_folders_are_small():
    assert [part for part in nx.strongly_connected_components(GRAPH) if len(part) > 3] == []
    sizes = Counter(folder(module) for module in FILES if FILES[module].name != "__init__.py")
    del sizes["case_studies"]  # a list, of which a reader wants one
    assert max(sizes.values()) <= 12, sizes


def stem(name):
    """A name without its plural or ending: ``refining`` and ``refinements`` give ``refin``."""
    name = re.sub(r"ies$", "y", name)
    name = re.sub(r"(?<!s)s$", "", name)
    name = re.sub(r"(ing|ment|ation|ion|ed|er|or|al)$", "", name)
    return re.sub(r"(.)\1$", r"\1", name.removesuffix("e"))


def near_twins(names):
    groups = defaultdict(set)
    for name in names:
        groups[stem(name)].add(name)
    return sorted(sorted(group) for group in groups.values() if len(group) > 1)


@pytest.mark.parametrize("package", PACKAGES)
def test_no_two_names_differ_only_by_a_plural_or_an_ending(package):
    """The same name may recur: a method has one name in every layer."""
    names = [module.rpartition(".")[2] for module in FILES if within(module, [package])]
    assert near_twins(names) == []


def test_near_twins_are_seen():
    twins = [["box", "boxes"], ["game", "games"], ["plan", "planner"], ["refinement", "refining"]]
    assert near_twins(["tube", "tube", "tube_plan", *chain(*twins)]) == twins
