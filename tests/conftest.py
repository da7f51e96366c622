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

# Tests run side by side, and threads that wait for a busy core are very slow.
os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # numba would reset torch's count
os.environ.pop("APPROX_MAPI_TRACEBACK", None)
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """The folder of a finished run of three iterations. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("shared") / "run"
    approx_mapi.train("spiders", folder, iterations=3, quiet=True, **TINY)
    return folder


@pytest.fixture
def gpu():
    """A real GPU where there is one, and else a stand-in."""
    with nullcontext() if torch.cuda.is_available() else standing_in():
        yield


@pytest.fixture
def cli(capsys):
    """Runs a command that must succeed, and returns its output."""

    def call(*words):
        code = main([str(word) for word in words])
        captured = capsys.readouterr()
        assert code == 0, captured.err
        return captured.out

    return call


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail with one line, and returns that line."""

    def call(*words):
        code = main([str(word) for word in words])
        captured = capsys.readouterr()
        message = re.sub(r"\A\r.*\n", "", captured.err)  # on a busy machine, a line of progress comes first
        assert (code, captured.out, message.count("\n")) == (2, "", 1), captured
        return message

    return call
