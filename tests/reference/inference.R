# Writes inference.json: clustered and HAC covariances, anova, GVIF, and fits of nlme.
suppressMessages({library(sandwich); library(clubSandwich); library(car); library(nlme)})
set.seed(1)
n <- 60
d <- data.frame(x = rnorm(n), z = rnorm(n), g = sample(8, n, TRUE, (1:8) / 36),
                f = sample(c("a", "b", "c"), n, TRUE), w = runif(n, 0.5, 2))
d$y <- 1 + d$x + (d$f == "b") * d$z + rnorm(8)[d$g] + rnorm(n) * (1 + abs(d$z))
fit <- lm(y ~ x + z, d); weighted <- lm(y ~ x + z, d, weights = w)
fixed <- lm(y ~ x + z + factor(g), d); terms <- lm(y ~ x + f * z, d, weights = w)
changes <- sapply(unique(d$g), function(k) coef(lm(y ~ x + z, d[d$g != k, ], weights = w))) -
  coef(weighted)
e <- data.frame(x = d$x, g = rep(1:10, 6))
e$y <- d$z + (2 * rnorm(10))[e$g] * (1 + 0.5 * e$x) + rnorm(10)[e$g] * e$x
exact <- lmeControl(msTol = 1e-14, tolerance = 1e-12, niterEM = 500)
mixed <- lapply(c("REML", "ML"), function(m) lme(y ~ x, e, ~ x | g, method = m, control = exact))
serial <- gls(cumsum(z) ~ x, d, corAR1(), method = "ML")
test <- function(m) coef_test(m, "CR2", cluster = d$g)
joint <- Wald_test(fit, constrain_zero(2:3), "CR2", cluster = d$g)
out <- c(d[c("x", "z", "g", "w", "y")], list(
  f = as.integer(factor(d$f)),
  CR1 = vcovCL(weighted, ~g, type = "HC1"),
  CR2 = as.matrix(vcovCR(fit, d$g, type = "CR2")),
  jackknife = tcrossprod(changes) * (1 - 1 / ncol(changes)),
  df = test(fit)$df_Satt, p = test(fit)$p_Satt,
  fixed_se = test(fixed)$SE[2:3], fixed_p = test(fixed)$p_Satt[2:3],
  joint = c(joint$Fstat, joint$df_denom, joint$p_val),
  HAC = NeweyWest(weighted, lag = 3, prewhite = FALSE),
  sequential = as.matrix(anova(terms))[1:4, c(2, 4, 5)],
  type2 = as.matrix(Anova(terms))[1:4, c(1, 3, 4)],
  type3 = as.matrix(Anova(terms, type = 3))[2:5, c(1, 3, 4)],
  nested = unlist(anova(weighted, terms)[2, 5:6]),
  gvif = suppressMessages(vif(terms))[, c(1, 3)],
  grouped = e$y,
  mixed = t(sapply(mixed, function(m) c(fixef(m), getVarCov(m), m$sigma, logLik(m), AIC(m)))),
  ar1 = c(coef(serial), coef(serial$modelStruct$corStruct, FALSE), logLik(serial)),
  box_cox = unlist(powerTransform(exp(y / 4) ~ x + z, d)["lambda"]),
  criteria = c(logLik(terms), AIC(terms), BIC(terms))
))
text <- sapply(out, function(v) paste(sprintf("%.17g", t(v)), collapse = ", "))
writeLines(c("{", paste(sprintf('"%s": [%s]', names(out), text), collapse = ",\n"), "}"), "inference.json")
