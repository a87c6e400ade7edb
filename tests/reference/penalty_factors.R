# Writes penalty_factors.json. Run from the project's root: Rscript tests/reference/penalty_factors.R
library(glmnet)
set.seed(1)

# glmnet rescales the factors to sum to k, and y to unit variance, which changes its elastic net.
# With such a y, and lambda times the factors' mean, its objective is ours.
example <- function(n, k) {
  X <- round(matrix(rnorm(n * k), n) + rnorm(n) + 2, 3)
  w <- round(runif(n, 0.5, 2), 2)
  y <- drop(X[, 1:4] %*% c(2, -1, 0.5, 1)) + rnorm(n)
  y <- y / sqrt(weighted.mean((y - weighted.mean(y, w))^2, w))
  factors <- c(0, 3, 0.5, 0, round(runif(k - 4, 0.2, 2), 2))
  path <- function(...) glmnet(X, y, weights = w, penalty.factor = factors, thresh = 1e-22, ...)
  fit <- function(alpha, standardize) {
    as.numeric(coef(path(alpha = alpha, lambda = 0.03 * mean(factors), standardize = standardize)))
  }
  list(
    X = X, y = y, weights = w, factors = factors,
    lasso = fit(1, FALSE), net = fit(0.4, TRUE), ridge = fit(0, TRUE),
    largest = path(standardize = FALSE, nlambda = 5)$lambda[1] / mean(factors)
  )
}

jsonlite::write_json(
  list(tall = example(30, 6), wide = example(12, 40)),
  "tests/reference/penalty_factors.json", digits = NA, auto_unbox = TRUE
)
