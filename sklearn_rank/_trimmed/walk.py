"""Moving the penalty level up and down, to the highest that predicts about as well as the best."""

import numpy as np

from .trials import LOWEST_LEVEL, Trial, Trials, gain

# These change the answer.
# The ratio of neighbouring levels.
_STEP = 2**0.5
# The number of levels without a gain that ends the walk in one direction.
_PATIENCE = 4
# The share by which a level must lower the errors to count as a gain.
_LEAST_GAIN = 1e-3
# The number of features a row above which leave-one-out errors are unreliable.
_SATURATION = 0.65
# The standard errors by which a higher level may trail the best: sparser fits are worth a little.
_SLACK = 0.5


def is_saturated(trial: Trial) -> bool:
    return bool(np.count_nonzero(trial.coef) > _SATURATION * np.count_nonzero(trial.rows))


def walk(trials: Trials, start: Trial) -> Trial:
    penalised = trials.penalised
    best, visited = start, [start]
    for step in (1 / _STEP, _STEP):
        trial, n_idle = start, 0
        while n_idle < _PATIENCE:
            if step > 1 and not trial.coef[penalised].any():
                break
            lowest = trial.alpha <= LOWEST_LEVEL * trials.spread
            if step < 1 and (lowest or is_saturated(trial) or not penalised.any()):
                break
            trial = trials.at(trials.trusted(trial), step * trial.alpha, trial)
            if is_saturated(trial):
                continue
            visited.append(trial)
            if gain(best, trial).mean > _LEAST_GAIN or is_saturated(best):
                best, n_idle = trial, 0
            elif step > 1 and gain(trial, best).is_significant:
                break
            else:
                n_idle += bool(trial.coef[penalised].any())
    by_level = sorted(visited, key=lambda trial: -trial.alpha)
    return trials.converge(next(each for each in by_level if not gain(each, best).exceeds(_SLACK)))
