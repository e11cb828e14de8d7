"""Scripts that need a process of their own, since the number of devices is fixed at start-up."""

import json
import os
import subprocess
import sys
from pathlib import Path


def report_of(script, *arguments):
    """The JSON that a script in this folder prints."""
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": str(here.parents[1]), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, here / script, *map(str, arguments)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=1200).stdout)
