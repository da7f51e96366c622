"""Makes `crowd.ckpt` and records its controls. It needs a release that writes format 3.

Such a release adds a fixed bias to each agent's scores in a team of over 128 independent agents.
"""

import json
import shutil
import tempfile
from pathlib import Path

import torch

import approx_mapi
from approx_mapi.problems import Structure

HERE = Path(__file__).parent
SETTINGS = {
    "iterations": 1,
    "workers": 1,
    "quiet": True,
    "network": {"width": 8, "value_width": 8, "depth": 2},
    "improvement": {"states": 64, "independent": True},
    "evaluation": {"states": 128},
    "scoring": {"episodes": 2, "final_episodes": 2},
}

problem = Structure(130, 124)
with tempfile.TemporaryDirectory() as folder:
    approx_mapi.train(problem, folder, **SETTINGS)
    shutil.copy(Path(folder) / "best.ckpt", HERE / "crowd.ckpt")
policy, controls = approx_mapi.load(HERE / "crowd.ckpt"), {}
policy.is_base = False  # so short a run has fallen back on the base policy
for lead in (-0.2, 0.0, 0.2):
    # All agents start alike, so with two controls' scores this close, only the biases tell the agents apart.
    network = policy.policy_network
    torch.nn.init.zeros_(network.output.weight)
    network.output.bias.data = torch.tensor([0, float(network.base_lead.detach()) + lead, -9])
    controls[str(lead)] = "".join(map(str, policy.act(problem.initial(1))[0].tolist()))
(HERE / "crowd.json").write_text(json.dumps(controls, indent=0) + "\n")
