"""The public names and signatures of whichever transys is imported, as lines of text.

A line is a name, or a name and its parameters. A parameter that may be left out ends in ``=``.
A member stands once, under the most basic public class that has it in that form.
"""

import ast
import importlib
import inspect
import pkgutil
import textwrap

FRONTS = ["transys", "relations", "relations.testing", "controllers"]
_PROTOCOLS = {f"__{name}__" for name in ["call", "len", "iter", "contains", "bool", "getitem"]}
_PROTOCOLS |= {
    f"__{r}{name}__" for name in ["add", "sub", "mul", "matmul", "and", "or"] for r in ("", "r")
}


def _is_ours(item):
    return getattr(item, "__module__", "").split(".")[0] in [*FRONTS, "case_studies"]


def _defined_in(module):
    """The names that a module's own code binds, as against those that it imports."""
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                yield from (part.id for part in ast.walk(target) if isinstance(part, ast.Name))


def exported():
    """Each public name with its module, and what it stands for."""
    studies = pkgutil.iter_modules(importlib.import_module("case_studies").__path__)
    for path in [*FRONTS, "case_studies", *(f"case_studies.{study.name}" for study in studies)]:
        module = importlib.import_module(path)
        for name in module.__all__ if path in FRONTS else _defined_in(module):
            if not name.startswith("_"):
                yield f"{path}.{name}", getattr(module, name)


def _attributes(kind):
    """What a class declares, or sets on ``self``."""
    yield from vars(kind).get("__annotations__", ())
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(kind)))
    except OSError:  # the base that NamedTuple makes
        return
    for node in ast.walk(tree):
        stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if stored and getattr(node.value, "id", None) == "self":
            yield node.attr


def members(kind):
    """The parameters of each public member of a class, or None where it is not a method."""
    own = [base for base in kind.__mro__ if _is_ours(base)]
    found = {}
    for name in {name for base in own for name in [*vars(base), *_attributes(base)]}:
        if not name.startswith("_") or name in _PROTOCOLS:
            member = getattr(kind, name, None)
            found[name] = parameters(member) if callable(member) else None
    return found


def parameters(item):
    """Those of a function or a class, as in its ``def`` but with no types and no defaults."""
    try:
        signature = inspect.signature(item)
    except ValueError:  # an exception with no constructor of its own
        return ["*args"]
    listed, starred = [], False
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            listed.append("*")
        starred |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        listed.append(stars + name + "=" * (parameter.default is not parameter.empty))
    return [name for name in listed if name != "self"]


def _line(name, listed):
    return name if listed is None else f"{name}({', '.join(listed)})"


def lines():
    """A class's line lists its public bases after ``<``, and its members follow, indented."""
    items = dict(exported())
    classes = {item: name for name, item in reversed(items.items()) if inspect.isclass(item)}
    for name, item in items.items():
        if not inspect.isclass(item):
            yield _line(name, parameters(item) if inspect.isroutine(item) else None)
            continue
        bases = [base for base in item.__mro__[1:] if base in classes]
        errors = [base for base in item.__mro__ if base.__module__ == "builtins"][:-1]
        names = [classes[base] for base in bases] + [f"builtins.{e.__name__}" for e in errors[:1]]
        yield " < ".join([_line(name, parameters(item)), *names])
        inherited = [pair for base in bases for pair in members(base).items()]
        for pair in sorted(members(item).items()):
            if pair not in inherited:
                yield "    " + _line(*pair)


if __name__ == "__main__":
    print(*lines(), sep="\n")
