"""Run the README's first example as it is printed, and keep its figure as docs/heater.png."""

import contextlib
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

example = (DOCS.parent / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec(compile(example, "README.md", "exec"), {"__name__": "example"})
    shutil.copy("heater.png", DOCS)
