# The study of columns.py, on as many cores as the machine has.
suppressMessages({library(MASS); library(robustbase); library(parallel)})
RNGkind("L'Ecuyer-CMRG")
set.seed(1)
one <- function(columns, n, law) {
  X <- matrix(rnorm(columns * n), n)
  y <- rowSums(X) + law(n)
  # With mcd = TRUE, ltsReg would also find robust distances, which the study does not use.
  lts <- ltsReg(y ~ X, mcd = FALSE)$raw.coefficients
  coefs <- list(ols = coef(lm(y ~ X)), huber = coef(rlm(y ~ X, maxit = 100)), lts = lts)
  sapply(coefs, function(b) (b[[2]] - 1)^2)
}
laws <- list(normal = rnorm, t3 = function(n) rt(n, 3), laplace = function(n) rexp(n) - rexp(n))
for (columns in c(2, 5)) for (n in c(50, 100, 200)) for (law in names(laws)) {
  draws <- do.call(rbind, mclapply(1:1000, function(i) one(columns, n, laws[[law]]), mc.cores = detectCores()))
  error <- apply(draws, 2, sd) / sqrt(nrow(draws))
  cat(paste(columns, n, law, colnames(draws), colMeans(draws), error), sep = "\n")
}
