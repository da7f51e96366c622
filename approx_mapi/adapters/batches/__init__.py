"""Environments that step a whole batch of worlds with one call: Gymnasium's `VectorEnv`, and VMAS."""


def is_vmas(env: object) -> bool:
    return all(hasattr(env, name) for name in ("num_envs", "reset_at", "get_from_scenario"))


def is_batch_environment(made: object) -> bool:
    """Whether `make_env` has given one. VMAS's wrapper of a batch is a `gymnasium.Env`, so its form tells."""
    inner = getattr(made, "unwrapped", made)
    return is_vmas(made) or (hasattr(inner, "num_envs") and hasattr(made, "single_action_space"))
