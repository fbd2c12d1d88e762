"""Prints the costs of 30 s at the wall as JSON. Usage: one_flight.py RIG [BUILD_DIR]

It uses the module paths of the first release, so that it can measure that too.
"""

import asyncio
import json
import os
import resource
import sys
import tempfile
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

SECONDS = 30


def cpu_ms() -> dict[str, float]:
    """Of this process, and of its children by name."""
    used = {"harness": 1000 * time.process_time(), "wall": 1000 * time.monotonic()}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            head, _, tail = file.read_text().rpartition(")")
            name, fields = head.partition("(")[2], tail.split()
            if int(fields[1]) == os.getpid():
                ticks = int(fields[11]) + int(fields[12])
                used[name] = used.get(name, 0) + 1000 * ticks / os.sysconf("SC_CLK_TCK")
    return used


def main(rig: str, build: str = "") -> None:
    options, plan, drones, conductor, pilots = (
        import_module(f"cbfgate.{name}")
        for name in (
            "options",
            "flight.plan",
            "flight.drone",
            "flight.conductor",
            "flight.missions",
        )
    )
    costs: dict[str, Any] = {}

    async def scenario() -> None:
        await drone.take_off(height=2.0)
        before = cpu_ms()
        await drone.fly(pilots.velocity(north=2.0), SECONDS)
        costs.update({name: (ms - before[name]) / SECONDS for name, ms in cpu_ms().items()})

    chosen = options.Options(rig=rig, px4=Path(build) if build else None)
    with tempfile.TemporaryDirectory() as folder:
        drone = drones.Drone(plan.make_plan(chosen, "bench", Path(folder), "wall"))
        asyncio.run(conductor.conduct(drone, scenario))
    print(json.dumps(costs | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3}))


if __name__ == "__main__":
    main(*sys.argv[1:])
