"""Running simulations: on local processes, on the user's executor, or on a Dask cluster."""

from jaxtrs.distributed._running.dispatcher import Dispatcher
from jaxtrs.distributed._running.runner import Lost
from jaxtrs.distributed._running.worker import OnField, Outcome, Simulator

__all__ = ["Dispatcher", "Lost", "OnField", "Outcome", "Simulator"]
