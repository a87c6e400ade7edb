# Writes m.json. Run from the project's root: Rscript tests/reference/m.R
library(MASS)

weights <- rep(c(1, 2.5, 0.5), 7)
# rlm divides the median by 0.6745, not by the exact quantile; these constants undo that.
adjust <- 0.6745 / qnorm(0.75)

robust <- function(...) {
  fit <- rlm(stack.loss ~ ., stackloss, acc = 1e-13, maxit = 1000, ...)
  list(
    coef = unname(coef(fit)), scale = fit$s * adjust, robust_weights = fit$w,
    stderr = unname(summary(fit)$coefficients[, 2])
  )
}

# rlm looks its weights up by name, so the weighted fit cannot go through the dots.
weighted <- rlm(stack.loss ~ ., stackloss, weights = weights, k = 1.345 * adjust,
                acc = 1e-13, maxit = 1000)
deleted <- t(sapply(1:21, function(i) {
  fit <- rlm(stack.loss ~ ., stackloss[-i, ], k = 1.345 * adjust, acc = 1e-13, maxit = 1000)
  c(unname(coef(fit)), fit$s * adjust)
}))
E <- diag(21)[, c(21, 1, 4, 3)]
shifted <- summary(lm(stack.loss ~ as.matrix(stackloss[, 1:3]) + E, stackloss, weights = weights))

jsonlite::write_json(
  list(
    weights = weights,
    huber = robust(k = 1.345 * adjust),
    bisquare = robust(psi = function(u, ...) psi.bisquare(u, c = 4.685 * adjust, ...)),
    hampel = robust(psi = function(u, ...) psi.hampel(u, 2 * adjust, 4 * adjust, 8 * adjust, ...)),
    weighted = list(coef = unname(coef(weighted)), scale = weighted$s * adjust),
    deleted = deleted,
    shifted = list(table = unname(shifted$coefficients), scale = shifted$sigma)
  ),
  "tests/reference/m.json", digits = NA, auto_unbox = TRUE
)
