import os
import re
from contextlib import nullcontext

import pytest
import torch
from hypothesis import settings

import approx_mapi
from approx_mapi.cli import main
from tests.stand_in import standing_in
from tests.support import TINY

# Use one thread: tests run in parallel, and threads that compete for a busy core are very slow.
os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # numba would reset torch's thread count
os.environ.pop("APPROX_MAPI_TRACEBACK", None)
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """Return the shared folder of a finished three-iteration run. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("shared") / "run"
    approx_mapi.train("spiders", folder, iterations=3, quiet=True, **TINY)
    return folder


@pytest.fixture
def gpu():
    """Use a real GPU if there is one, and otherwise a mock GPU."""
    with nullcontext() if torch.cuda.is_available() else standing_in():
        yield


@pytest.fixture
def cli(capsys):
    """Return a function that runs a command, asserts that it succeeds, and returns its output."""

    def call(*words):
        code = main([str(word) for word in words])
        captured = capsys.readouterr()
        assert code == 0, captured.err
        return captured.out

    return call


@pytest.fixture
def refused(capsys):
    """Return a function that runs a command, asserts that it fails with a one-line error, and returns that line."""

    def call(*words):
        code = main([str(word) for word in words])
        captured = capsys.readouterr()
        message = re.sub(r"\A\r.*\n", "", captured.err)  # on a busy machine, a progress line comes first
        assert (code, captured.out, message.count("\n")) == (2, "", 1), captured
        return message

    return call
