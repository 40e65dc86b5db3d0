from .loss import Loss

class SquaredLoss(Loss):
    def __init__(self, n_samples: int) -> None: ...

class SqrtLoss(Loss):
    def __init__(self, n_samples: int, allowance: float = ...) -> None: ...
