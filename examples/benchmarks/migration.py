"""Run the rows of the manual's migration tables, and compare the coefficients.

A package that is not installed is skipped. The R rows need Rscript with glmnet, quantreg and
robustbase; statsmodels' square-root lasso needs cvxopt; TFRE needs Eigen to build.
"""

import importlib.util
import io
import shutil
import subprocess
import warnings

import numpy as np
from harness import Figure, main
from sklearn import linear_model

import sklearn_rank as sr
from sklearn_rank.datasets import make_contaminated, make_toeplitz
from sklearn_rank.penalties import L1, ElasticNet, Slope, SparseGroup

# Both sides are solved tightly, so a wrong conversion shows far above this share of the largest
# coefficient.
AGREEMENT = 1e-4
TIGHT = {"tol": 1e-10}

# The columns have unequal units and y is not of size 1, or a wrong convention would go unseen.
X, y, _ = make_toeplitz(120, 12, coef=[3, -2, 0, 1.5, 0, 0, 1], noise="t", random_state=0)
X, y = X * np.linspace(0.5, 3, 12) + 1, 2 * y + 5
labels = (y > np.median(y)).astype(int)
n, p = X.shape


def compare(name, theirs, ours, response=y, features=X, most=AGREEMENT):
    coef = ours.set_params(**TIGHT).fit(features, response).coef_.ravel()
    theirs = np.ravel(theirs)
    difference = np.abs(coef - theirs).max() / np.abs(theirs).max()
    return Figure(name, difference, most=most, note=f"{np.count_nonzero(coef)} nonzero")


def from_sklearn():
    fit = linear_model.Lasso(0.5, **TIGHT).fit(X, y)
    yield compare("scikit-learn Lasso", fit.coef_, sr.SievedLasso(0.5))
    fit = linear_model.ElasticNet(0.5, l1_ratio=0.3, **TIGHT).fit(X, y)
    ours = sr.SievedLasso(0.5, penalty=ElasticNet(0.3))
    yield compare("scikit-learn ElasticNet", fit.coef_, ours)
    fit = linear_model.QuantileRegressor(quantile=0.7, alpha=0.05).fit(X, y)
    ours = sr.QuantileLasso(0.05, quantile=0.7, standardize=False)
    yield compare("scikit-learn QuantileRegressor", fit.coef_, ours)
    peer = linear_model.LogisticRegression(l1_ratio=1, solver="saga", max_iter=10**5, **TIGHT)
    # Before scikit-learn 1.8, l1_ratio counts only with this penalty.
    if getattr(peer, "penalty", None) == "l2":
        peer.set_params(penalty="elasticnet")
    # From scikit-learn 1.10 on, alpha = 1 / C replaces C.
    fit = peer.set_params(**{"alpha": 5.0} if hasattr(peer, "alpha") else {"C": 0.2}).fit(X, labels)
    ours = sr.SievedLogisticRegression(5 / n)
    yield compare("scikit-learn LogisticRegression", fit.coef_, ours, labels)


def from_celer():
    import celer

    yield compare("celer Lasso", celer.Lasso(0.5, **TIGHT).fit(X, y).coef_, sr.SievedLasso(0.5))


def from_skglm():
    import skglm
    from skglm.experimental import SqrtLasso

    yield compare("skglm Lasso", skglm.Lasso(0.5, **TIGHT).fit(X, y).coef_, sr.SievedLasso(0.5))
    fit = SqrtLasso(2.0, **TIGHT).fit(X, y)
    yield compare("skglm SqrtLasso", fit.coef_, sr.SqrtLasso(2 / np.sqrt(n), standardize=False))
    fit = skglm.GroupLasso(3, 1.0, **TIGHT).fit(X, y)
    ours = sr.SievedLasso(1 / np.sqrt(3), penalty=SparseGroup(np.arange(p) // 3, 0))
    yield compare("skglm GroupLasso, groups of one size", fit.coef_, ours)
    sizes = [1, 2, 4, 5]
    fit = skglm.GroupLasso(sizes, 1.0, **TIGHT).fit(X, y)
    groups = SparseGroup(np.repeat(range(4), sizes), 0, weights=1 / np.sqrt(sizes))
    yield compare("skglm GroupLasso, any sizes", fit.coef_, sr.SievedLasso(1.0, penalty=groups))


def from_sortedl1():
    import sortedl1

    fit = sortedl1.Slope(alpha=0.3, q=0.2, **TIGHT).fit(X, y)
    yield compare("sortedl1 Slope", fit.coef_, sr.SievedLasso(0.3, penalty=Slope(q=0.2)))


def from_statsmodels():
    import statsmodels.api as sm

    design = sm.add_constant(X)
    fit = sm.QuantReg(y, design).fit(0.7, p_tol=1e-10, max_iter=10**5)
    yield compare("statsmodels QuantReg", fit.params[1:], sr.QuantileLasso(0, quantile=0.7))
    fit = sm.RLM(y, design).fit()
    yield compare("statsmodels RLM (another loss)", fit.params[1:], sr.RankLasso(0), most=np.inf)
    if importlib.util.find_spec("cvxopt"):
        from cvxopt import solvers

        solvers.options.update(abstol=1e-10, reltol=1e-10)
        fit = sm.OLS(y, X).fit_regularized("sqrt_lasso", alpha=20.0)
        ours = sr.SqrtLasso(20 / n, fit_intercept=False, standardize=False)
        yield compare("statsmodels sqrt_lasso", fit.params, ours)


def from_tfre():
    """TFRE simulates alpha and solves inexactly, so compare alpha, and then the objective."""
    from TFRE import TFRE

    np.random.seed(0)
    fit = (
        TFRE()
        .fit(X - X.mean(axis=0), y, times=20000, incomplete=False, second_stage="none")
        .TFRE_Lasso
    )
    alpha, coef = fit.tfre_lambda[0], fit.beta_TFRE_Lasso[1:]
    ours = sr.RankLasso(margin=1.01, standardize=False, n_draws=20000).fit(X, y)
    yield Figure("TFRE, alpha", abs(ours.alpha_ / alpha - 1), most=0.02)
    objective = sr.metrics.rank_dispersion(y, X @ coef) + alpha * np.abs(coef).sum()
    ours.set_params(alpha=alpha).fit(X, y)
    yield Figure("TFRE, its objective over ours, less 1", objective / ours.objective_ - 1, 0, 0.01)


def in_r(package, expression, response=y, features=X):
    """Return the value of an R expression in x and y, less its first entry, the intercept."""
    table = io.StringIO()
    np.savetxt(table, np.column_stack([response, features]))
    script = (
        f"library({package}); set.seed(0); table <- as.matrix(read.table(file('stdin')));"
        f"y <- table[, 1]; x <- table[, -1]; cat(format(as.numeric({expression}), digits = 17))"
    )
    run = {"input": table.getvalue(), "capture_output": True, "text": True, "check": True}
    return np.array(subprocess.run(["Rscript", "-e", script], **run).stdout.split(), float)[1:]


def from_glmnet():
    def glmnet(arguments, response=y):
        return in_r("glmnet", f"coef(glmnet(x, y, {arguments}, thresh = 1e-16))", response)

    yield compare("glmnet", glmnet("lambda = 0.5"), sr.SievedLasso(0.5, standardize=True))
    ridge = 0.5 * (1 - 0.3) / y.std()
    alpha = 0.5 * 0.3 + ridge
    ours = sr.SievedLasso(alpha, penalty=ElasticNet(0.5 * 0.3 / alpha), standardize=True)
    yield compare("glmnet, alpha", glmnet("lambda = 0.5, alpha = 0.3"), ours)
    weights = np.arange(p) % 3
    ours = sr.SievedLasso(0.5, penalty=L1(weights / weights.mean()), standardize=True)
    theirs = glmnet("lambda = 0.5, penalty.factor = (seq_len(ncol(x)) - 1) %% 3")
    yield compare("glmnet, penalty.factor", theirs, ours)
    ours = sr.SievedLogisticRegression(0.03, standardize=True)
    yield compare("glmnet, binomial", glmnet("'binomial', lambda = 0.03", labels), ours, labels)

    alphas = np.geomspace(5, 0.01, 20)
    arguments = f"lambda = c({', '.join(map(str, alphas))}), foldid = rep(1:5, each = {n // 5})"
    theirs = in_r("glmnet", f"coef(cv.glmnet(x, y, {arguments}, thresh = 1e-16), 'lambda.min')")
    yield compare("cv.glmnet", theirs, sr.SievedLassoCV(alphas=alphas, standardize=True))


def from_quantreg():
    theirs = in_r("quantreg", "coef(rq(y ~ x, tau = 0.7))")
    yield compare("quantreg rq", theirs, sr.QuantileLasso(0, quantile=0.7))
    theirs = in_r("quantreg", "coef(rq(y ~ x, tau = 0.7, method = 'lasso', lambda = 12))")
    ours = sr.QuantileLasso(12 / (2 * n), quantile=0.7, standardize=False)
    yield compare("quantreg rq, lasso", theirs, ours)


def from_robustbase():
    features, response, _ = make_contaminated(60, 3, coef=[2, -1, 1], random_state=0)
    fit = "with(ltsReg(x, y, alpha = 0.75, nsamp = 5000), c(raw.coefficients, quan))"
    *theirs, n_kept = in_r("robustbase", fit, response, features)
    ours = sr.SparseLTS(0, support_fraction=n_kept / len(response), reweight=False)
    yield compare("robustbase ltsReg, raw", theirs, ours, response, features)


PYTHON_PEERS = {
    "celer": from_celer,
    "skglm": from_skglm,
    "sortedl1": from_sortedl1,
    "statsmodels": from_statsmodels,
    "TFRE": from_tfre,
}
R_PEERS = {"glmnet": from_glmnet, "quantreg": from_quantreg, "robustbase": from_robustbase}


def r_has(package):
    command = ["Rscript", "-e", f"stopifnot(nzchar(system.file(package = '{package}')))"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def migration(quick):
    """The largest difference from a peer's coefficients, over the largest coefficient."""
    peers = [from_sklearn]
    if not quick:
        for table, is_installed in [(PYTHON_PEERS, importlib.util.find_spec), (R_PEERS, r_has)]:
            for name, rows in table.items():
                if is_installed(name):
                    peers.append(rows)
                else:
                    print(f"{name} is not installed, so its rows are skipped.")
    for rows in peers:
        with warnings.catch_warnings():
            # The peers warn of their own deprecations and speed.
            warnings.simplefilter("ignore")
            figures = list(rows())
        yield from figures


BENCHMARKS = [migration]

if __name__ == "__main__":
    main(*BENCHMARKS)
