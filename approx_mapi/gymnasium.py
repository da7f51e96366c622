"""Gymnasium environments as simulators. Needs the extra: pip install 'approx-mapi[gymnasium]'."""

from approx_mapi.adapters.environments.gymnasium import GymSimulator

__all__ = ["GymSimulator"]
