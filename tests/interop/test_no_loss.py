"""No acknowledged write is lost under `sync-replication` when one node fails at a time.

SLOTMESH_FAULT_ROUNDS sets the number of rounds, and SLOTMESH_FAULT_SEED the choice of faults.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from hosts import in_new_network

ROUNDS = int(os.environ.get("SLOTMESH_FAULT_ROUNDS", "4"))
SEED = int(os.environ.get("SLOTMESH_FAULT_SEED", "1"))


@pytest.mark.parametrize("flags", ["--replicas=2", "--replicas=1", "--replicas=2 --diverge"])
def test_kills_freezes_and_partitions_lose_no_write_and_apply_none_twice(flags):
    script = str(Path(__file__).with_name("no_loss.py"))
    options = [f"--rounds={ROUNDS}", f"--seed={SEED}", *flags.split()]
    command = in_new_network(sys.executable, script, *options)
    subprocess.run(command, check=True, timeout=120 + 60 * ROUNDS)
