"""A fixed workload, so that filter times from different machines and days can be compared."""

import statistics
import time

import numpy as np

_ROUNDS = 31


def calibration_s(rounds: int = _ROUNDS) -> float:
    """The median thread CPU time of some floating-point arithmetic, like a filter call's."""
    values = np.linspace(0.1, 2, 100, dtype=np.float32)
    times_s = []
    for _ in range(rounds):
        start_s = time.thread_time()
        for _ in range(20):
            np.exp(-np.tanh(values)).sum()
        times_s.append(time.thread_time() - start_s)
    return statistics.median(times_s)
