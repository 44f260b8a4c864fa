"""The work behind `celltide.cluster`, `make_graph` and `simulate`, and behind their commands.

celltide/api/workstation.py explains the arguments and holds their defaults. Nothing here needs PyTorch.
"""

from celltide_training.functions.clusters import cluster
from celltide_training.functions.graphs import make_graph
from celltide_training.functions.simulation import simulate

__all__ = ["cluster", "make_graph", "simulate"]
