"""One method on one row, in a process of its own: train, score, and write the result into the trial's folder."""

import json
import sys
import time
import traceback
from pathlib import Path
from typing import Any

import numpy as np

import approx_mapi
from benchmarks.suite import episodes, ppo, setups
from benchmarks.suite.ablations import ABLATIONS, Ablation
from benchmarks.suite.jobs import RESULT_FILE, Job
from benchmarks.suite.shares import estimate
from benchmarks.suite.worlds.base import Worlds


def _ablation(job: Job) -> Ablation:
    return ABLATIONS[job.without] if job.without else Ablation(rows=())


def _scores(job: Job, folder: Path, facts: dict[str, Any]) -> np.ndarray:
    """The scores of the job's policy. What training took is added to `facts`."""
    row = job.row
    training: Worlds = getattr(setups, row.name)()
    worlds: Worlds = getattr(setups, row.scored_on or row.name)()
    seeds = range(row.first_seed, row.first_seed + row.episodes)
    if job.method == "start":
        return episodes.scores(worlds, worlds.start_actions, seeds)
    if job.method == "reference":
        return episodes.scores(worlds, worlds.rule_actions, seeds)

    facts |= {"minutes": job.minutes, "seed": job.seed}
    if job.method == "ppo":
        started = time.perf_counter()
        learner = ppo.train(training, 60 * job.minutes, job.seed)
        facts |= {"training_seconds": time.perf_counter() - started, "steps": learner.steps}
        return episodes.scores(worlds, lambda: worlds.actions_for(learner.networks.controls(worlds.inputs())), seeds)

    train, problem = approx_mapi.train, training.problem()  # the first use of a name imports it, which is not timed
    started = time.perf_counter()
    train(problem, folder / "run", minutes=job.minutes, seed=job.seed, **_ablation(job).settings)
    facts["training_seconds"] = time.perf_counter() - started
    policy = approx_mapi.load(folder / "run" / "best.ckpt", problem=problem)
    on_reset = getattr(policy, "reset", None)  # the policies of early releases have none
    return episodes.scores(worlds, lambda: worlds.policy_actions(policy), seeds, on_reset)


def result_of(job: Job, folder: Path) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    try:
        with _ablation(job).applied():
            scores = _scores(job, folder, facts)
        if not np.isfinite(scores).all():
            raise ArithmeticError("an episode's score is not finite")
    except Exception as error:
        traceback.print_exc()
        message = str(error).strip().partition("\n")[0]
        if isinstance(error, approx_mapi.MapiError):
            return {"status": "refused", "cause": message} | facts
        return {"status": "crashed", "cause": f"{type(error).__name__}: {message}"} | facts
    score = estimate(scores)
    return {"status": "scored", "score": score.mean, "ci95": score.ci95, "episodes": len(scores)} | facts


if __name__ == "__main__":
    print("The library is", Path(approx_mapi.__file__).resolve().parent, flush=True)
    trial_folder = Path(sys.argv[2])
    (trial_folder / RESULT_FILE).write_text(json.dumps(result_of(Job(**json.loads(sys.argv[1])), trial_folder)))
