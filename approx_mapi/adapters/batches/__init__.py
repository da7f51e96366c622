"""Vectorised environments, which step a batch of worlds (sub-environments) in one call: `VectorEnv` and VMAS."""


def is_vmas(env: object) -> bool:
    return all(hasattr(env, name) for name in ("num_envs", "reset_at", "get_from_scenario"))


def is_batch_environment(made: object) -> bool:
    """Return whether `made` is vectorised. This checks attributes, as VMAS's batch wrapper is a `gymnasium.Env`."""
    inner = getattr(made, "unwrapped", made)
    return is_vmas(made) or (hasattr(inner, "num_envs") and hasattr(made, "single_action_space"))
