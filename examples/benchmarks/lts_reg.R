# Time robustbase's ltsReg on the table in the given file, whose first column is the response.
# Prints the best time in seconds, the number of starts, and the raw intercept and coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.table(arguments[1]))
times <- c()
while (length(times) < 25 && sum(times) < 0.7) {
  start <- Sys.time()
  fit <- robustbase::ltsReg(table[, -1], table[, 1], alpha = 0.75, mcd = FALSE)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
cat(format(c(min(times), robustbase::rrcov.control()$nsamp, fit$raw.coefficients), digits = 17))
