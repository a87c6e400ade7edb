# Writes breakdown.json: public data sets, and what robustbase and MASS find on them.
# Run from this folder: Rscript breakdown.R
# The data come with the R packages robustbase, MASS and datasets, whose help pages credit them;
# most are printed in Rousseeuw and Leroy, Robust Regression and Outlier Detection (1987).
suppressMessages({library(robustbase); library(MASS); library(jsonlite)})

sets <- list(
  stackloss = stackloss, hbk = hbk, starsCYG = starsCYG, wood = wood, coleman = coleman,
  salinity = salinity, aircraft = aircraft, delivery = delivery, telef = telef,
  education = education[, c("X1", "X2", "X3", "Y")], hills = hills, milk = milk[, 3:8]
)

over_seeds <- function(f) median(sapply(1:25, function(seed) { set.seed(seed); f() }))

describe <- function(frame) {
  table <- unname(data.matrix(frame))
  X <- table[, -ncol(table), drop = FALSE]
  y <- table[, ncol(table)]
  h <- (nrow(X) + ncol(X) + 2) %/% 2
  squares <- function(coef) sort(drop(y - cbind(1, X) %*% coef)^2)
  log_det <- function(rows) as.numeric(determinant(cov(table[rows, ]))$modulus)
  set.seed(1)
  control <- lmrob.control(
    nResample = 5000, best.r.s = 20, k.max = 5000, max.it = 500, tuning.psi = 4.685,
    refine.tol = 1e-10, rel.tol = 1e-10
  )
  s <- lmrob.S(cbind(1, X), y, control)
  # On coleman the stored residuals are not those of the coefficients, which would spoil vcov.
  s$residuals <- drop(y - cbind(1, X) %*% s$coefficients)
  mm <- lmrob(y ~ X, control = control, init = s)
  list(
    table = table,
    lts = over_seeds(function() sum(squares(ltsReg(X, y, mcd = FALSE)$raw.coefficients)[1:h])),
    lts_mass = over_seeds(function() sum(squares(coef(lqs(X, y, method = "lts", quantile = h)))[1:h])),
    lms = over_seeds(function() squares(coef(lqs(X, y, method = "lqs", quantile = h)))[h]),
    mcd = over_seeds(function() log_det(covMcd(table)$best)),
    mcd_mass = over_seeds(function() log_det(cov.rob(table, method = "mcd")$best)),
    s_coef = unname(s$coefficients), scale = mm$scale,
    mm_coef = unname(coef(mm)), mm_cov = unname(vcov(mm)[, ])
  )
}

out <- list(
  versions = sapply(c("robustbase", "MASS"), function(p) format(packageVersion(p)), simplify = FALSE),
  sets = lapply(sets, describe)
)
write_json(out, "breakdown.json", digits = 13, auto_unbox = TRUE)
