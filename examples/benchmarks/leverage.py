"""What resist_leverage=True gains on outliers in X, and what it costs on clean tables."""

import numpy as np
import tables
from accuracy import held_out_error, panel_errors, table_names
from harness import Figure, in_processes, main
from scipy.stats import gmean

from sklearn_rank import RankLasso
from sklearn_rank.datasets import make_contaminated


def leverage_points(quick):
    """The L2 error at 100 x 1000, when a tenth of the rows are bad leverage points."""
    errors = []
    for seed in range(1 if quick else 50):
        X, y, coef = make_contaminated(100, 1000, leverage=True, random_state=seed)
        fits = [RankLasso(resist_leverage=resist).fit(X, y) for resist in (True, False)]
        fits.append(RankLasso().fit(X[10:], y[10:]))
        errors.append([np.linalg.norm(fit.coef_ - coef) for fit in fits])
    resisting, plain, clean = np.mean(errors, axis=0)
    yield Figure("RankLasso(resist_leverage=True)", resisting, most=1.2)
    yield Figure("RankLasso()", plain)
    yield Figure("RankLasso() on the clean rows alone", clean)


def leverage_cost(quick):
    """Held-out error on the clean tables with resist_leverage=True, over that without."""
    model, names = RankLasso(resist_leverage=True), table_names(quick)
    results = in_processes(held_out_error, [(model, *tables.load(name), False) for name in names])
    ratios = np.transpose(results)[0] / panel_errors("RankLasso()", "clean", quick)[0]
    note = f"worst {ratios.max():.3f}, on {names[np.argmax(ratios)]}"
    yield Figure(f"mean over {len(names)} tables", gmean(ratios), most=1.05, note=note)


BENCHMARKS = leverage_points, leverage_cost

if __name__ == "__main__":
    main(*BENCHMARKS)
