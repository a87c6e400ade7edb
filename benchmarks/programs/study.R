# The study of study.py, on as many cores as the machine has.
suppressMessages({library(MASS); library(robustbase); library(parallel)})
RNGkind("L'Ecuyer-CMRG")
set.seed(1)
slope <- function(fit) summary(fit)$coefficients[2, 1:2]
one <- function(n, share) {
  X <- matrix(rnorm(3 * n), n)
  y <- rowSums(X) + rnorm(n) + 8 * (seq_len(n) <= round(share * n))
  suppressWarnings(c(slope(lm(y ~ X)), slope(rlm(y ~ X, maxit = 100)), slope(lmrob(y ~ X))))
}
quantities <- paste0(rep(c("ols", "huber", "mm"), each = 2), c(".coef", ".stderr"))
for (n in c(20, 50, 100)) for (share in c(0, 0.1, 0.2)) {
  draws <- do.call(rbind, mclapply(1:1000, function(i) one(n, share), mc.cores = detectCores()))
  error <- apply(draws, 2, sd, na.rm = TRUE) / sqrt(nrow(draws))
  cat(paste(n, share, quantities, colMeans(draws, na.rm = TRUE), error), sep = "\n")
}
