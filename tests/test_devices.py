"""The hot path makes no tensor on the wrong device."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

import approx_mapi
from approx_mapi import Rollout, Unfolded
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import overridden
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import map_fields
from approx_mapi.features.probing import probe
from approx_mapi.features.schema import infer_schema
from approx_mapi.learning.learner import Learner
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.problems import Foraging, Repair, Spiders
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.training.budget import Budget
from approx_mapi.training.preparation import prepare
from tests.support import SMALL_BUDGET, TINY

PROBLEMS = [
    Spiders(4, 4, 3, 2, [(1, 1)]),
    Foraging(6, 6, horizon=6),
    Repair(2, 2, 3, discount=0.5),
    Unfolded(Spiders(3, 3, 2, 1)),
]


class WithoutDriver(TorchFunctionMode):
    """A CPU build cannot index or move even a fake CUDA tensor. Do those on the CPU, and move the result back."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        def moved(tree, device):
            return tree_map_only(torch.Tensor, lambda it: torch.ops.aten._to_copy(it, device=device), tree)

        if function is torch.Tensor.to and str(args[1]) == "cuda":
            return moved(args[0], "cuda")
        if getattr(function, "__module__", None) == "torch.nn.init":
            return kwargs["tensor"]
        try:
            return function(*args, **kwargs or {})
        except RuntimeError as error:
            if "not linked with support for cuda" not in str(error):
                raise
        assert args[0].is_cuda, f"{function} reads a stray CPU tensor"
        return moved(function(*moved(args, "cpu"), **kwargs or {}), "cuda")


@pytest.mark.parametrize(("heads", "derived"), [("independent", False), ("sequential", False), ("independent", True)])
@pytest.mark.parametrize("problem", PROBLEMS, ids=type)
def test_a_stage_and_its_q_factors_run_on_fake_cuda_tensors(problem, heads, derived):
    """Fake tensors have no values, so this covers all that does not wait for the device."""
    state, _ = problem.initial(8), problem.example()
    schema = infer_schema(problem, probe(problem)) if derived else None
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDriver():
        cuda = torch.device("cuda")
        problem, state = problem.to(cuda), map_fields(lambda field: field.to(cuda), state)
        policy = NetworkPolicy(problem, Settings.parse({"network": {"heads": heads}}), schema)
        draws = noise.uniform(noise.new_keys(8, cuda), noise.salts(3, problem.noise_size, cuda))
        following, cost = advance(problem, state, problem.base_policy(state), draws)
        q_factors = Estimator(problem, policy, 0, policy.cost_to_go, 3).of(state, policy(state))
        assert {it.device.type for it in (*following, cost, q_factors, ended(problem, state))} == {"cuda"}


@pytest.mark.parametrize(
    "variant",
    [{}, {"evaluation.kind": "full", "improvement.estimator": "truncated", "network.features": "derived"}],
    ids=str,
)
@pytest.mark.parametrize("problem", PROBLEMS, ids=type)
def test_the_whole_loop_names_the_device_of_every_tensor(problem, variant):
    settings = overridden(
        Settings(), SMALL_BUDGET | variant | {"device": "cpu", "evaluation.states": 128, "improvement.states": 64}
    )
    ranks = Ranks(settings)
    with torch.device("meta"):
        prepared = prepare(problem, settings, None, ranks, Budget(settings))
        learner = Learner(prepared.policy, ranks, prepared.cap)
        dataset = learner.iterate(learner.start(prepared.probed))[0].dataset
        for options in ({"order": "optimised"}, {"order": "random", "delay": 1}, {"groups": "all"}):
            controls = Rollout(problem, truncate=1, samples=2, **options)(dataset.states)
            assert controls.device.type == dataset.q_factors.device.type == "cpu"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_real_gpu_learns_and_its_checkpoint_opens_on_a_cpu(tmp_path):
    assert approx_mapi.train("spiders", tmp_path, iterations=5, device="cuda", **TINY)["beats_base"]
    on_cpu, on_gpu = (approx_mapi.load(tmp_path / "best.ckpt", device=device) for device in ("cpu", "cuda"))
    state = on_cpu.problem.initial(1000)
    assert (on_cpu.act(state) == on_gpu.act(state).cpu()).float().mean() > 0.99
