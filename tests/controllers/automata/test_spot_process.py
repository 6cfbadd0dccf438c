import subprocess
import sys

import pytest

from controllers.automata import spot_process


def serve(answer):
    """Put one request to the worker, on a system with no alarm signal."""
    program = f"""
import runpy, signal, time
del signal.alarm
serve = runpy.run_path({spot_process.__file__!r})["_serve"]
serve.__globals__.update(MAX_SECONDS=0.5, _answer=lambda: {answer})
serve()
"""
    command = [sys.executable, "-c", program]
    return subprocess.run(command, input="[]\n", capture_output=True, text=True, timeout=30)


@pytest.mark.parametrize(("answer", "said", "code"), [("7", "7\n", 0), ("time.sleep(99)", "", 1)])
def test_the_worker_answers_or_ends_itself(answer, said, code):
    ended = serve(answer)
    assert (ended.stdout, ended.returncode) == (said, code)
