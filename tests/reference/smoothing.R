# Writes smoothing.json, with the simulated data it uses. Run from this folder.
library(nlme)
library(mgcv)
library(jsonlite)

set.seed(3)
n <- 48
x <- round(runif(n, 2, 12), 1)
Z <- cbind(rnorm(n) + 0.3 * x, rbinom(n, 1, 0.5))
w <- round(runif(n, 0.5, 2), 2)
y <- drop(sin(x) + Z %*% c(0.5, -1)) + 0.3 * rnorm(n) / sqrt(w)
a <- sample(6, n, TRUE)
b <- sample(4, n, TRUE)
grouped <- y + rnorm(6)[a] + rnorm(4)[b]
all <- factor(rep(1, n))
control <- lmeControl(msTol = 1e-14, tolerance = 1e-12, niterEM = 200, msMaxIter = 500)

distinct <- sort(unique(x))
K <- min(length(distinct) %/% 4, 35)
knots <- unname(quantile(distinct, (1:K + 1) / (K + 2)))
powers <- pmax(outer(x, knots, "-"), 0)^2
A <- outer(a, 1:6, "==") + 0
B <- outer(b, 1:4, "==") + 0
frame <- data.frame(y, grouped, x, z1 = Z[, 1], z2 = Z[, 2], v = 1 / w, all)
frame$powers <- powers
frame$A <- A
frame$B <- B

describe <- function(fit) list(
  coef = unname(fixef(fit)), stderr = unname(sqrt(diag(vcov(fit)))), scale = fit$sigma,
  effects = unname(unlist(ranef(fit))), fitted = unname(fitted(fit)), loglik = c(logLik(fit)),
  ratios = unname(diag(as.matrix(fit$modelStruct$reStruct[[1]])))
)
by_method <- function(fixed, random) sapply(c(reml = "REML", ml = "ML"), function(method) {
  describe(lme(fixed, frame, list(all = random), weights = varFixed(~v), method = method,
               control = control))
}, simplify = FALSE)

spline <- function(method) {
  fit <- gam(y ~ s(x, bs = "cr", k = length(distinct)), weights = w, method = method,
             knots = list(x = distinct), control = gam.control(newton = list(conv.tol = 1e-10)))
  list(fitted = unname(fitted(fit)), edf = sum(fit$edf), scale = sqrt(fit$sig2),
       stderr = as.vector(predict(fit, se.fit = TRUE)$se.fit))
}

write_json(list(
  x = x, Z = Z, w = w, y = y, A = A, B = B, grouped = grouped, knots = knots,
  penalized_spline = by_method(y ~ x + I(x^2) + z1 + z2, pdIdent(~ powers - 1)),
  crossed = by_method(grouped ~ z1 + z2, pdBlocked(list(pdIdent(~ A - 1), pdIdent(~ B - 1)))),
  smoothing_spline = list(reml = spline("REML"), gcv = spline("GCV.Cp")),
  silverman = bw.nrd0(x)
), "smoothing.json", digits = NA, auto_unbox = TRUE)
