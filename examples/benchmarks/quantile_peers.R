# Serves quantiles.py. The arguments are a method and a quantile, and the arrays are in the working
# folder. Writes the intercepts and coefficients there, and prints the best time in seconds.
arguments <- commandArgs(trailingOnly = TRUE)
tau <- as.numeric(arguments[2])
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
y <- numbers("y")
X <- matrix(numbers("X"), length(y))
with_ones <- cbind(1, X)
fit <- switch(arguments[1],
  fn = function() quantreg::rq.fit.fnb(with_ones, y, tau)$coefficients,
  pfn = function() quantreg::rq.fit.pfn(with_ones, y, tau)$coefficients,
  pfnb = function() quantreg::rq.fit.pfnb(with_ones, y, tau)$coefficients,
  conquer = function() conquer::conquer(X, y, tau)$coeff,
  conquer_path = function() conquer::conquer.reg(X, y, rev(numbers("alphas")), tau)$coeff
)
invisible(loadNamespace(if (startsWith(arguments[1], "conquer")) "conquer" else "quantreg"))
times <- c()
while (length(times) < 5 && sum(times) < 2) {
  start <- Sys.time()
  coefficients <- suppressWarnings(fit())
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(as.vector(coefficients), "coefficients")
cat(min(times))
