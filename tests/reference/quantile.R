# Writes quantile.json. Run from the project's root: Rscript tests/reference/quantile.R
library(quantreg)

set.seed(1)
n <- 90
x1 <- round(runif(n, 0, 10), 3)
x2 <- round(rnorm(n), 3)
y <- round(1 + x1 - x2 + (1 + x1 / 4) * rt(n, 3), 3)
w <- round(runif(n, 0.3, 3), 2)
quantiles <- c(0.004, 0.03, 0.25, 0.5, 0.9, 0.995)

fitted_at <- function(tau, X, y, w) {
  fit <- suppressWarnings(rq(y ~ X, tau, weights = w))
  errors <- function(se) {
    tryCatch(unname(suppressWarnings(summary(fit, se = se))$coefficients[, 2]), error = function(e) NA)
  }
  r <- y - cbind(1, X) %*% coef(fit)
  list(coef = unname(coef(fit)), objective = sum(w * r * (tau - (r < 0))), nid = errors("nid"), ker = errors("ker"))
}
case <- function(X, y, w = rep(1, n)) {
  list(X = unname(X), y = y, weights = w, fits = lapply(quantiles, fitted_at, X, y, w))
}
copies <- sample(n, replace = TRUE)

jsonlite::write_json(
  list(
    quantiles = quantiles,
    plain = case(cbind(x1, x2), y),
    weighted = case(cbind(x1, x2), y, w),
    rounded = case(cbind(x1, x2), round(y)),
    copies = case(cbind(x1, x2)[copies, ], y[copies]),
    ratings = case(cbind(round(x1 / 4), x2 > 0), round(y / 4))
  ),
  "tests/reference/quantile.json", digits = NA, auto_unbox = TRUE
)
