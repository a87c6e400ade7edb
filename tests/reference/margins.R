# Writes margins.json. Run from the project's root: Rscript tests/reference/margins.R
library(emmeans)

set.seed(2)
n <- 80
d <- data.frame(
  x = round(runif(n, 1, 6), 2), z = rbinom(n, 1, 0.4), t = round(runif(n, 1, 3), 2),
  a = sample(c("p", "q", "r"), n, TRUE, c(0.5, 0.3, 0.2)), b = sample(1:3, n, TRUE),
  w = round(runif(n, 0.5, 2), 1), g = rep(1:16, 5)
)
d$y <- round(log(d$x) * (1 + (d$a == "q")) + d$z + d$b / 2 + rnorm(n), 2)
d$yes <- rbinom(n, 1, plogis(d$y - 3))
d$count <- rpois(n, d$t * exp(d$y / 4))

means <- function(...) {
  found <- as.data.frame(confint(suppressMessages(emmeans(...))))
  unname(as.matrix(found[, ncol(found) - c(4, 3, 1, 0)]))
}
linear <- lm(y ~ log(x) * a + z + factor(b), d, weights = w)
clustered <- sandwich::vcovCL(linear, d$g, type = "HC1")
logit <- glm(yes ~ x + a + z, binomial, d, epsilon = 1e-14)
# glm takes its covariance from the step before the last, so it starts again at its solution.
logit <- update(logit, start = coef(logit))
rate <- glm(count ~ x + a + offset(log(t)), poisson, d, epsilon = 1e-14)
gap <- lm(y ~ a * factor(b) + x, d[d$a != "r" | d$b != 2, ])

jsonlite::write_json(
  list(
    data = as.list(d),
    equal = means(linear, "a"),
    proportional = means(linear, "a", weights = "proportional"),
    at = means(linear, c("x", "b"), at = list(x = c(2, 5))),
    clustered = means(linear, "b", vcov. = clustered, df = 15),
    gap = means(gap, "a"),
    link = means(logit, "a"),
    response = means(logit, "a", type = "response"),
    rate = means(rate, "a", type = "response", offset = log(2))
  ),
  "tests/reference/margins.json", digits = NA
)
