"""Starting the processes of a `jax.distributed` job, and joining one."""

from __future__ import annotations

import ipaddress
import os
import socket
import subprocess
import sys
import time
import warnings
from collections.abc import Sequence

import jax

LOOPBACK = "127.0.0.1"


def launch(arguments: Sequence[str], processes: int) -> int:
    """Run `python *arguments` once for each process on this machine's CPU. If one fails, end the others.

    Returns:
        0, or the exit code of the first to fail.
    """
    with socket.create_server((LOOPBACK, 0)) as probe:
        coordinator = f"{LOOPBACK}:{probe.getsockname()[1]}"
    # gRPC would send even loopback traffic to a proxy.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command, children = [sys.executable, *arguments, "--coordinator", coordinator, "--process-id"], []
    try:
        for index in range(processes):
            children.append(subprocess.Popen([*command, str(index)], env=environment | {"JAX_PLATFORMS": "cpu"}))
        while None in (codes := [child.poll() for child in children]) and not any(codes):
            time.sleep(0.1)
        return next((code for code in codes if code), 0)
    finally:
        for child in children:
            child.kill()
            child.wait()


def join(coordinator: str, processes: int, process_id: int) -> None:
    """Connect to the job. Process 0 listens on the coordinator's address alone, where JAX's default is all."""
    is_local = coordinator.rpartition(":")[0] == LOOPBACK
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate" if is_local else None,
    )
    if is_local and process_id == 0:
        _warn_if_collectives_are_exposed()


def _warn_if_collectives_are_exposed() -> None:
    """Gloo listens on the address of the host's name, and JAX has no public setting for that."""
    try:
        addresses = {str(info[4][0]) for info in socket.getaddrinfo(socket.gethostname(), None)}
    except socket.gaierror:  # Gloo reports this itself
        return
    if exposed := sorted(address for address in addresses if not ipaddress.ip_address(address).is_loopback):
        message = f"the processes' collectives may listen, without authentication, on {', '.join(exposed)}"
        warnings.warn(f"{message}, to which this host's name resolves", stacklevel=3)
