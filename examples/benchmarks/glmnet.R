# Serves glmnet.py. The argument is the family, and the arrays are in the working folder.
# For each threshold on the input, fit the path, write it to the folder and print the seconds.
suppressMessages(library(glmnet))
family <- commandArgs(trailingOnly = TRUE)

numbers <- function(name) readBin(name, "double", file.size(name) / 8)
y <- numbers("y")
lambda <- numbers("alphas")
X <- if (file.exists("X")) matrix(numbers("X"), length(y)) else sparseMatrix(
  i = numbers("indices"), p = numbers("indptr"), x = numbers("data"), index1 = FALSE,
  dims = c(length(y), length(numbers("indptr")) - 1)
)
if (family != "gaussian") y <- factor(y)
glmnet.control(fdev = 0, devmax = 1)  # Never end a path early.

input <- file("stdin", "r")
cat("ready\n")
while (length(line <- readLines(input, 1))) {
  threshold <- as.numeric(line)
  start <- Sys.time()
  fit <- suppressWarnings(glmnet(
    X, y, family, lambda = lambda, standardize = FALSE, thresh = threshold, maxit = 1e8
  ))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  blocks <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
  writeBin(unlist(lapply(blocks, as.vector), use.names = FALSE), "coefs")
  writeBin(as.vector(fit$a0), "intercepts")
  cat(seconds, "\n")
}
