"""Optuna, as a function from the trials so far to the next one, so that any worker can do it."""

from collections.abc import Mapping, Sequence

import numpy as np

from cbfgate.base.errors import InputError

Ranges = Mapping[str, tuple[float, float]]
History = Sequence[tuple[Mapping[str, float], float]]  # what was drawn, and its score
_RANDOM_FIRST = 8


def require_optuna() -> None:
    try:
        import optuna  # noqa: F401
    except ImportError:
        raise InputError("this needs Optuna: install cbfgate with its `search` extra") from None


def propose(ranges: Ranges, history: History, seed: Sequence[int]) -> dict[str, float]:
    """The next values to try, towards a lower score. The first eight are drawn at random."""
    rng = np.random.default_rng(seed)
    free = {name: pair for name, pair in ranges.items() if pair[0] < pair[1]}
    if len(history) < _RANDOM_FIRST:
        return {name: float(rng.uniform(*pair)) for name, pair in ranges.items()}

    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space: dict[str, optuna.distributions.BaseDistribution] = {
        name: optuna.distributions.FloatDistribution(*pair) for name, pair in free.items()
    }
    sampler = optuna.samplers.TPESampler(
        n_startup_trials=0, multivariate=True, seed=int(rng.integers(2**31))
    )
    study = optuna.create_study(sampler=sampler)
    study.add_trials(
        optuna.trial.create_trial(
            params={k: drawn[k] for k in free}, distributions=space, value=score
        )
        for drawn, score in history
    )
    chosen = study.ask(space).params
    return {name: float(chosen.get(name, pair[0])) for name, pair in ranges.items()}
