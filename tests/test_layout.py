import ast
from pathlib import Path

import pytest

ORDER = ["transys", "relations", "controllers", "case_studies"]


@pytest.mark.parametrize("package", ORDER)
def test_imports_run_one_way(package):
    imported = set()
    for path in (Path(__file__).parent.parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    above = ORDER[ORDER.index(package) + 1 :]
    assert imported and not [name for name in imported if name.split(".")[0] in above]
    if package == "case_studies":
        assert not [name for name in imported if "." in name and name.split(".")[0] in ORDER]
