"""The problem contract, batched simulation, Q-factor estimators and the agent-by-agent sweep."""
