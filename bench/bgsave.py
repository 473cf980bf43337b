"""What a BGSAVE under writes costs in memory and in delay, beside Valkey."""

from __future__ import annotations

import argparse
import subprocess
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass
from statistics import median

from filling import KEY, fill
from method import resident_bytes
from servers import HOST, Kind, Server, Servers
from subjects import lone_master

KINDS: tuple[Kind, ...] = ("slotmesh", "valkey")
VALUE = "x" * 64
WARM_UP_SECONDS = 2
MAX_SAVE_SECONDS = 600
MAX_WRITES = 2_000_000_000


@dataclass(frozen=True)
class Sample:
    added_percent: float
    worst_ms: float
    worst_before_ms: float
    seconds: float
    thousand_writes_per_second: float


def watch(server: Server, is_over: Callable[[], bool]) -> tuple[float, int]:
    """Sends one request after another. Returns the longest wait and the largest resident set."""
    worst, peak, deadline = 0.0, 0, time.monotonic() + MAX_SAVE_SECONDS
    while (sent := time.monotonic()) < deadline:
        over = is_over()
        worst = max(worst, time.monotonic() - sent)
        peak = max(peak, resident_bytes(server))
        if over:
            return worst * 1000, peak
    raise TimeoutError("the save did not end")


def save(server: Server) -> Sample:
    client = server.client()
    warm = time.monotonic() + WARM_UP_SECONDS
    worst_before, _ = watch(server, lambda: bool(client.ping()) and time.monotonic() > warm)
    writes = client.info("commandstats")["cmdstat_set"]["calls"]
    before, started = resident_bytes(server), time.monotonic()
    start_ms, _ = watch(server, lambda: bool(client.bgsave()))
    worst, peak = watch(server, lambda: not client.info("persistence")["rdb_bgsave_in_progress"])
    seconds, info = time.monotonic() - started, client.info("everything")
    if info["rdb_last_bgsave_status"] != "ok":
        raise RuntimeError(f"the save failed:\n{server.log()}")
    # Pages that a forked child has come to hold alone are not in its parent's resident set.
    added = peak - before + info["rdb_last_cow_size"]
    rate = (info["cmdstat_set"]["calls"] - writes) / seconds / 1000
    return Sample(100 * added / before, max(start_ms, worst), worst_before, seconds, rate)


def measure(kind: Kind, keys: int, saves: int) -> list[Sample]:
    with Servers() as servers:
        server = lone_master(servers, kind)
        fill(server, ["SET", KEY, VALUE], range(keys))
        options = f"-h {HOST} -p {server.port} -c 50 -P 8 -r {keys} -n {MAX_WRITES} -q"
        command = ["redis-benchmark", *options.split(), "SET", "key:__rand_int__", VALUE]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as load:
            try:
                return [save(server) for _ in range(saves)]
            finally:
                load.kill()


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run bgsave", description=__doc__)
    parser.add_argument("--keys", type=int, default=5_000_000)
    parser.add_argument("--saves", type=int, default=3)
    options = parser.parse_args()
    titles = "Added memory, % | Worst delay, ms | The same before the save | Seconds | SET/s, 1000s"
    print(f"| Median (highest) | {titles} |\n" + "|---" * 6 + "|")
    for kind in KINDS:
        columns = zip(*map(astuple, measure(kind, options.keys, options.saves)), strict=True)
        cells = " | ".join(f"{median(column):.1f} ({max(column):.1f})" for column in columns)
        print(f"| {kind} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
