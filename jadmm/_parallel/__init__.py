"""Batches and devices: `vmap`, sharded stacks and `shard_map`."""

from jadmm._parallel._batching import batch_aware
from jadmm._parallel._cores import on_every_core, threads
from jadmm._parallel._explicit import automatic_axes, batch_on_automatic_axes, explicit_mesh, on_automatic_axes, typed
from jadmm._parallel._manual import is_manual, per_device
from jadmm._parallel._sharding import Placement, placed, placement_of
