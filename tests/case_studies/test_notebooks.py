import os
from importlib import resources

import nbformat
import pytest
from nbclient import NotebookClient

EXPECTED = {
    "smart_building": (3, ["proved: the plant stays within 2.118", "no promise is contradicted"]),
    "new_system": (
        3,
        [
            "proved: each cell's successors",
            "failed the growth bound",
            "failed the transition",
            "sampled only: no viol",
            "sampled only: the nominal model meets",
        ],
    ),
    "control_to_c": (1, ["z meets the whole formula", "no promise is contra", "int drive_step("]),
    "wrong_model": (2, ["THEY DO NOT CARRY OVER", "no promise is contra", "shrunk to"]),
    "zigzag": (2, ["Guaranteed with certainty", "The proof closes with", "int zigzag_step("]),
    "patrol": (2, ["Guaranteed with certainty", "steps in the wall: 0", "int patrol_step("]),
}

# A sampled check of an ODE takes seconds at full length. The tests of relations sample in full.
SHORT_SAMPLES = """
import gc, controllers.feedback.refined_loop, relations.counterexample
gc.set_threshold(50_000)
relations.counterexample._RUNS, controllers.feedback.refined_loop._TRIAL_RUNS = 10, 1
"""


def stored(name):
    text = (resources.files("case_studies") / f"{name}.ipynb").read_text("utf-8")
    return nbformat.reads(text, as_version=4)


def assert_shows_its_results(name, notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = "".join(o.get("text", "") + o.get("data", {}).get("text/plain", "") for o in outputs)
    pictures, phrases = EXPECTED[name]
    assert sum("image/png" in str(output.get("data")) for output in outputs) >= pictures
    assert [phrase for phrase in phrases if phrase not in shown] == []
    assert "inputs: False" not in shown


@pytest.mark.parametrize("name", EXPECTED)
def test_notebooks_can_be_read_without_being_run(name):
    assert_shows_its_results(name, stored(name))


@pytest.fixture(scope="module")
def client():
    """One kernel serves all notebooks, so that their imports are paid for once."""
    options = {"timeout": 600, "kernel_name": "python3", "shutdown_kernel": "immediate"}
    client = NotebookClient(nbformat.v4.new_notebook(), **options)
    # MPLBACKEND would keep the figures out of the cells.
    with client.setup_kernel(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"}):
        yield client


@pytest.mark.parametrize("name", EXPECTED)
def test_notebooks_run_and_show_their_results(name, client, tmp_path):
    client.nb = notebook = stored(name)
    afresh = f"{SHORT_SAMPLES}import os; os.chdir({str(tmp_path)!r})\n%reset -f"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    for place, cell in enumerate(notebook.cells):
        client.execute_cell(cell, place)
    assert_shows_its_results(name, notebook)
