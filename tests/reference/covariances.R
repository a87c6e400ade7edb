# Sandwich covariances of least-squares, Huber, MM and Poisson fits. Run from this folder.
library(MASS); library(sandwich); library(robustbase)
set.seed(29)
d <- expand.grid(year = 2001:2010, firm = 1:12)
d$a <- round(rnorm(120) + rnorm(12)[d$firm], 3)
d$b <- round(rexp(120) + rnorm(10)[d$year - 2000], 3)
shock <- as.numeric(arima.sim(list(ar = 0.6), 120))
d$y <- round(1 + d$a - d$b + shock + rt(120, 3) * (1 + abs(d$a)) / 2, 3)
d$count <- rpois(120, exp(0.5 + 0.3 * d$a + 0.3 * shock))
d$w <- round(runif(120, 0.5, 2), 2)
X <- model.matrix(~ a + b, d)

# sandwich has no methods for lmrob. These are those of an M-estimate at a fixed scale; its own
# bread for rlm takes the size of psi', which is wrong for a loss that redescends.
psi <- function(x, deriv) Mpsi(residuals(x) / x$scale, x$control$tuning.psi, "bisquare", deriv)
.S3method("estfun", "lmrob", function(x, ...) psi(x, 0) * X)
.S3method("bread", "lmrob", function(x, ...) solve(crossprod(X, psi(x, 1) * X) / x$scale) * nrow(X))

fits <- list(
  ols = lm(y ~ a + b, d),
  wls = lm(y ~ a + b, d, weights = w),
  huber = rlm(y ~ a + b, d, acc = 1e-13, maxit = 500),
  mm = lmrob(y ~ a + b, d, tuning.psi = 4.685, rel.tol = 1e-13, refine.tol = 1e-12, k.max = 2000, max.it = 500),
  poisson = glm(count ~ a + b, poisson, d, epsilon = 1e-14)
)
kinds <- function(fit) {
  without <- sapply(1:12, function(g) coef(update(fit, data = d[d$firm != g, ])) - coef(fit))
  c(
    sapply(paste0("HC", 0:4), function(type) vcovHC(fit, type = type), simplify = FALSE),
    list(
      coef = coef(fit),
      CR1 = vcovCL(fit, cluster = d$firm, type = "HC1"),
      CR3 = tcrossprod(without) * 11 / 12,
      two_way = vcovCL(fit, cluster = d[c("firm", "year")], type = "HC1"),
      HAC = NeweyWest(fit, lag = 3, prewhite = FALSE),
      auto = NeweyWest(fit, prewhite = FALSE),
      auto_lags = floor(bwNeweyWest(fit, prewhite = FALSE)),
      panel = vcovPL(fit, d$firm, d$year, lag = 2, aggregate = FALSE, adjust = FALSE),
      across_panel = vcovPL(fit, d$firm, d$year, lag = 2, adjust = FALSE)
    )
  )
}
found <- lapply(fits, kinds)
crossed <- glm(count ~ a * b, poisson, d, epsilon = 1e-14)
found$poisson$type_2 <- car::Anova(crossed, test.statistic = "Wald")$Chisq
found$ols$ratio <- unlist(car::deltaMethod(fits$ols, "a / b", vcov. = found$ols$CR1)[1:2], use.names = FALSE)
jsonlite::write_json(c(list(data = as.list(d)), found), "covariances.json", digits = NA, auto_unbox = TRUE)
