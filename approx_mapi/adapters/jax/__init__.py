"""Environments that are pure JAX functions, as gymnax, Jumanji and JaxMARL have them."""


def is_jax_environment(made: object) -> bool:
    """Whether `make_env` has given one. This does not import JAX."""
    env = made[0] if isinstance(made, tuple) and len(made) == 2 else made
    return hasattr(env, "step_env") or (hasattr(env, "action_spec") and hasattr(env, "unwrapped"))
