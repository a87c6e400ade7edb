# Two- and three-stage least squares on simulated data. Run from this folder.
suppressMessages({library(AER); library(clubSandwich); library(systemfit); library(jsonlite)})
set.seed(1)
n <- 60
d <- data.frame(x = rnorm(n), z1 = rnorm(n), z2 = rnorm(n), z3 = rnorm(n), u = rnorm(n),
                w = runif(n, 0.5, 2), firm = sample(12, n, TRUE), year = sample(5, n, TRUE))
d$p <- with(d, 2 * z1 + z2 + 0.5 * x + 0.7 * u + rnorm(n))
d$s <- with(d, 2 * z3 - z2 - 0.5 * u + rnorm(n))
d$y <- with(d, 1 + x - p + 0.5 * s + u * exp(0.3 * x) + 0.2 * firm)
d <- round(d[names(d) != "u"], 4)

errors <- function(v) unname(sqrt(diag(as.matrix(v))))
describe <- function(fit) list(
  coef = unname(coef(fit)), scale = fit$sigma, r2 = summary(fit)$r.squared,
  classical = errors(vcov(fit)),
  HC0 = errors(sandwich(fit)), HC1 = errors(sandwich(fit, adjust = TRUE)),
  CR1 = errors(vcovCL(fit, d$firm, type = "HC1")),
  two_way = errors(vcovCL(fit, d[c("firm", "year")], type = "HC1")),
  HAC = errors(NeweyWest(fit, 3, prewhite = FALSE)),
  tests = unname(summary(fit, diagnostics = TRUE)$diagnostics),
  robust_tests = unname(summary(fit, vcov = sandwich, diagnostics = TRUE)$diagnostics))

plain <- ivreg(y ~ x + p + s | x + z1 + z2 + z3, data = d)
adjusted <- coef_test(plain, "CR2", cluster = d$firm)
equations <- list(y ~ x + p + s, s ~ p + z3)
system <- function(...) {
  fit <- systemfit(equations, "3SLS", inst = ~ x + z1 + z2 + z3, data = d, tol = 1e-12, ...)
  list(coef = unname(coef(fit)), stderr = errors(vcov(fit)), sigma = unname(fit$residCovEst))
}
write_json(list(
  data = as.list(d),
  plain = describe(plain),
  weighted = describe(ivreg(y ~ x + p + s | x + z1 + z2 + z3, data = d, weights = w)),
  CR2 = list(stderr = adjusted$SE, df = adjusted$df_Satt),
  three_stage = system(methodResidCov = "noDfCor"),
  geomean = system(methodResidCov = "geomean"),
  iterated = system(methodResidCov = "noDfCor", maxiter = 500),
  restricted = system(methodResidCov = "noDfCor", restrict.matrix = t(c(0, 1, 0, 0, 0, 0, -0.5)))
), "instruments.json", digits = 14, auto_unbox = TRUE)
