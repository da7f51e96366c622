"""Runs survive signals, kills, full disks and NaN, in one process or several."""

import copy
import errno
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.problems import Spiders
from approx_mapi.storage.folder import RunFolder
from tests.support import ROOT, SMALL_BUDGET, TINY, flags, same_weights, scalars

SIGNALS = signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGKILL
ENDLESS = "--iterations=100000"


@pytest.fixture
def launch():
    processes = []

    def start(*words, env=None, stdout=subprocess.PIPE):
        options = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        processes.append(subprocess.Popen([sys.executable, *map(str, words)], cwd=ROOT, env=env, **options))
        return processes[-1]

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def saved_iteration(folder):
    last = folder / "last.ckpt"
    return torch.load(last, weights_only=True)["progress"]["iteration"] if last.exists() else 0


def wait_past(folder, iteration, process):
    deadline = time.monotonic() + 200
    while saved_iteration(folder) <= iteration:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_run_that_is_killed_and_stopped_ends_as_one_that_was_not(launch, tmp_path):
    folder, moments = tmp_path / "a run", random.Random(0)
    words = ["spiders", "--out", folder, ENDLESS, *flags(TINY)]
    for number in SIGNALS:
        process = launch("-m", "approx_mapi", "train", *words)
        wait_past(folder, saved_iteration(folder), process)
        time.sleep(moments.uniform(0, 0.4))
        process.send_signal(number)
        errors = process.communicate(timeout=100)[1]
        assert "Traceback" not in errors
        if number != signal.SIGKILL:
            assert process.returncode == 128 + number
            assert f"approx-mapi train --resume '{folder}'" in errors
        for name in ("best.ckpt", "last.ckpt"):
            approx_mapi.load(folder / name)
        assert scalars(folder, "cost/iterate")[-1][0] - saved_iteration(folder) in (0, 1)
        words = ["--resume", folder]
    total = saved_iteration(folder) + 2
    approx_mapi.resume(folder, iterations=total, quiet=True)
    approx_mapi.train("spiders", tmp_path / "straight", iterations=total, quiet=True, **TINY)
    for name in ("best.ckpt", "last.ckpt"):
        assert same_weights(folder / name, tmp_path / "straight" / name)
    assert scalars(folder, "cost/iterate") == scalars(tmp_path / "straight", "cost/iterate")


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["the last iteration", "everything"])
def test_iterations_logged_after_the_last_checkpoint_do_not_show_twice(lost, run, tmp_path):
    approx_mapi.train("spiders", tmp_path, iterations=1, quiet=True, **TINY)
    early = (tmp_path / "last.ckpt").read_bytes()
    approx_mapi.resume(tmp_path, iterations=3, quiet=True)
    (tmp_path / "last.ckpt").unlink() if lost == "everything" else (tmp_path / "last.ckpt").write_bytes(early)
    approx_mapi.resume(tmp_path, quiet=True)
    assert scalars(tmp_path, "cost/iterate") == scalars(run, "cost/iterate")


def test_a_folder_that_holds_a_run_or_is_in_use_is_left_alone(run, refused):
    before = (run / "last.ckpt").read_bytes()
    assert "already holds a run" in refused("train", "spiders", "--out", run)
    assert "seed" in refused("train", "--resume", run, "--seed=1")
    with RunFolder(run).claimed(fresh=False):
        assert "another run is writing" in refused("train", "--resume", run, "--iterations=9")
    assert (run / "last.ckpt").read_bytes() == before


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_refuses_leaves_the_last_good_checkpoint(code, run, tmp_path, monkeypatch):
    folder = shutil.copytree(run, tmp_path / "run")

    def refuse(descriptor):
        raise OSError(code, os.strerror(code))

    def break_disk(iteration):
        monkeypatch.setattr(os, "fsync", refuse)

    with pytest.raises(MapiError, match=f"cannot write .*ckpt: {os.strerror(code)}"):
        approx_mapi.resume(folder, iterations=9, on_iteration=break_disk, quiet=True)
    assert saved_iteration(folder) == 4
    assert not list(folder.glob("*.partial"))


def test_a_nan_cost_stops_the_run_says_where_and_keeps_the_best_iterate(tmp_path):
    poison = []

    class Souring(Spiders):
        def step(self, state, controls, noise):
            following, cost = super().step(state, controls, noise)
            return following, cost + sum(poison)

    def spoil(iteration):
        first_weights.update(copy.deepcopy(iteration.policy.weights()))
        poison.append(torch.nan)

    problem, first_weights = Souring(4, 4, 2, 1), {}
    with pytest.raises(MapiError, match=r"iteration 2, phase improve: .*NaN"):
        approx_mapi.train(problem, tmp_path, on_iteration=spoil, quiet=True, **SMALL_BUDGET)
    torch.testing.assert_close(approx_mapi.load(tmp_path / "best.ckpt", problem=problem).weights(), first_weights)


@pytest.mark.slow
def test_two_processes_learn_equal_weights_from_different_states_and_resume_on_one(launch, tmp_path):
    process = launch("-m", "tests.two_ranks", tmp_path)
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert same_weights(tmp_path / "rank0.pt", tmp_path / "rank1.pt")
    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=True)["spiders"] for rank in (0, 1))
    assert len(first) == len(second) == TINY["improvement.states"] // 2
    assert not torch.equal(first, second)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["beats_base"]
    assert len(list((tmp_path / "run").glob("events*"))) == 1
    assert approx_mapi.resume(tmp_path / "run", devices=1, iterations=5, quiet=True)["iterations"] == 5


@pytest.mark.slow
def test_two_tasks_of_srun_make_one_run(launch, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    step = {"NTASKS": 2, "NNODES": 1, "NODEID": 0, "STEP_ID": 0, "JOB_NAME": "approx-mapi", "NODELIST": "127.0.0.1"}
    words, tasks = ("-m", "approx_mapi", "train", "spiders", "--out", tmp_path, "--iterations=2", *flags(TINY)), []
    for task in (0, 1):
        slurm = {f"SLURM_{name}": str(value) for name, value in (step | {"PROCID": task, "LOCALID": task}).items()}
        tasks.append(launch(*words, env=os.environ | slurm | {"MASTER_PORT": str(port)}))
    errors = [process.communicate(timeout=200)[1] for process in tasks]
    assert [process.returncode for process in tasks] == [0, 0], errors
    assert json.loads((tmp_path / "summary.json").read_text())["processes"] == 2


@pytest.mark.parametrize(
    ("slurm", "advice"),
    [
        ({"JOB_NAME": "interactive"}, "--job-name"),
        ({"NNODES": "3"}, "--ntasks-per-node"),
        ({"NNODES": "2", "STEP_TASKS_PER_NODE": "3,1"}, "--ntasks-per-node"),
    ],
)
def test_tasks_of_srun_that_cannot_make_one_run_say_why(slurm, advice, tmp_path, monkeypatch, refused):
    for name, value in ({"NTASKS": "4", "NNODES": "1", "STEP_ID": "0", "PROCID": "1"} | slurm).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert advice in refused("train", "spiders", "--out", tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the second rank through /proc")
@pytest.mark.slow
def test_a_rank_that_dies_ends_the_job(launch, tmp_path):
    process = launch("-m", "approx_mapi", "train", "--out", tmp_path, ENDLESS, "--devices=2", *flags(TINY))
    wait_past(tmp_path, 0, process)
    os.kill(int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()[-1]), signal.SIGKILL)
    errors = process.communicate(timeout=100)[1]
    assert process.returncode != 0
    assert "Traceback" not in errors
    approx_mapi.load(tmp_path / "last.ckpt")


def presets_written_to(stdout, launch):
    process = launch("-m", "approx_mapi", "presets", stdout=stdout)
    errors = process.communicate()[1]
    return process.returncode, errors


def test_a_reader_that_has_gone_is_no_error(launch):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        assert presets_written_to(pipe, launch) == (0, "")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_result_that_cannot_be_written_is_an_error(launch):
    with Path("/dev/full").open("w") as full:
        message = "approx-mapi: error: cannot write the result: No space left on device\n"
        assert presets_written_to(full, launch) == (2, message)
