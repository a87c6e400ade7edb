# Writes systems.json. Run from the repository's root: Rscript tests/reference/systems.R
suppressMessages({
  library(systemfit)
  library(nlme)
})

long <- read.csv("jaxreg/datasets/grunfeld.csv")
firms <- c(a = "General Electric", b = "Westinghouse", c = "Chrysler")
wide <- do.call(cbind, lapply(firms, function(f) long[long$firm == f, 3:5]))
equations <- list(
  a = a.invest ~ a.value + a.capital,
  b = b.invest ~ b.value + b.capital,
  c = c.invest ~ c.value
)
R <- rbind(c(0, 1, 0, 0, -1, 0, 0, 0), c(0, 0, 1, 0, 0, 1, 0, 2))
r <- c(0, 0.4)

fit <- function(rule, data = wide, ...) {
  systemfit(equations, "SUR", data = data, methodResidCov = rule, ...)
}
record <- function(f) {
  s <- summary(f)
  list(
    coef = unname(coef(f)), cov = unname(vcov(f)), sigma = unname(f$residCovEst),
    pvalues = unname(coef(s)[, 4]), r2 = sapply(s$eq, function(e) e$r.squared)
  )
}
gappy <- wide
gappy$a.invest[c(2, 5)] <- NA
gappy$c.invest[c(5, 18:20)] <- NA

plain <- fit("noDfCor")
wald <- car::linearHypothesis(plain, R, r, test = "Chisq")
single <- gls(stack.loss ~ ., stackloss, corAR1(0.5, fixed = TRUE))
results <- list(
  versions = sapply(c("systemfit", "nlme"), function(p) format(packageVersion(p)), simplify = FALSE),
  none = record(plain),
  max = record(fit("max")),
  geomean = record(fit("geomean")),
  restricted = record(fit("geomean", restrict.matrix = R, restrict.rhs = r)),
  iterated = record(fit("geomean", restrict.matrix = R, restrict.rhs = r, maxiter = 999, tol = 1e-13)),
  missing = record(fit("noDfCor", gappy))["sigma"],
  wald = list(statistic = wald$Chisq[2], pvalue = wald$`Pr(>Chisq)`[2]),
  gls = list(table = unname(summary(single)$tTable), scale = single$sigma)
)
jsonlite::write_json(results, "tests/reference/systems.json", digits = NA, auto_unbox = TRUE)
