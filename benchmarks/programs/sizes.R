# The study of sizes.py, on as many cores as the machine has.
suppressMessages({library(sandwich); library(lmtest); library(parallel)})
RNGkind("L'Ecuyer-CMRG")
set.seed(1)
one <- function(n, spread) {
  X <- matrix(rnorm(3 * n), n)
  y <- X[, 2] + spread(X[, 1]) * rnorm(n)
  fit <- lm(y ~ X)
  kinds <- list(classical = vcov(fit), HC1 = vcovHC(fit, "HC1"), HC3 = vcovHC(fit, "HC3"))
  sapply(kinds, function(V) coeftest(fit, V)[2, 4] < 0.05)
}
spreads <- list(equal = function(x) 1, linear = function(x) 1 + abs(x), steep = function(x) exp(x / 2))
for (n in c(25, 50, 100, 250, 500, 1000)) for (spread in names(spreads)) {
  draws <- do.call(rbind, mclapply(1:1000, function(i) one(n, spreads[[spread]]), mc.cores = detectCores()))
  error <- apply(draws, 2, sd) / sqrt(nrow(draws))
  cat(paste(n, spread, colnames(draws), colMeans(draws), error), sep = "\n")
}
