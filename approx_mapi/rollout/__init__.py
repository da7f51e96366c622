"""Q-factors, the agent-by-agent sweep, and online rollout."""
