"""Solutions on disk, and long solves that keep one there. docs/checkpoints.md specifies the format."""

from jadmm._checkpoint._chunks import solve_with_checkpoints
from jadmm._checkpoint._directory import CheckpointError
from jadmm._checkpoint._format import load, save
