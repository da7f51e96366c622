"""Adapters for environments that are pure JAX functions: gymnax, Jumanji and JaxMARL."""


def is_jax_environment(made: object) -> bool:
    """Return whether `made`, the result of `make_env`, is a JAX environment. This does not import JAX."""
    env = made[0] if isinstance(made, tuple) and len(made) == 2 else made
    return hasattr(env, "step_env") or (hasattr(env, "action_spec") and hasattr(env, "unwrapped"))
