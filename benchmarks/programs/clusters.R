# The study of clusters.py, on as many cores as the machine has.
suppressMessages({library(sandwich); library(clubSandwich); library(lmtest); library(parallel)})
RNGkind("L'Ecuyer-CMRG")
set.seed(1)
one <- function(clusters, correlation) {
  groups <- rep(seq_len(clusters), each = 10)
  correlated <- function() {
    sqrt(correlation) * rnorm(clusters)[groups] + sqrt(1 - correlation) * rnorm(length(groups))
  }
  x <- correlated()
  y <- correlated()
  fit <- lm(y ~ x)
  clustered <- function(type) coeftest(fit, vcovCL(fit, groups, type), df = clusters - 1)[2, 4]
  reduced <- coef_test(fit, "CR2", cluster = groups, coefs = "x")$p_Satt
  c(CR1 = clustered("HC1"), CR2 = reduced, CR3 = clustered("HC3"), classical = coeftest(fit)[2, 4]) < 0.05
}
for (clusters in c(5, 10, 20, 30, 50)) for (correlation in c(0.1, 0.5)) {
  draws <- do.call(rbind, mclapply(1:1000, function(i) one(clusters, correlation), mc.cores = detectCores()))
  error <- apply(draws, 2, sd) / sqrt(nrow(draws))
  cat(paste(clusters, correlation, colnames(draws), colMeans(draws), error), sep = "\n")
}
