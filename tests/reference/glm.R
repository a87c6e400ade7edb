# Writes glm.json: generalised linear fits to simulated data. Run it in this folder.
library(MASS); library(brglm2); library(robustbase); library(sandwich); library(car)
set.seed(30)
n <- 60
d <- data.frame(a = round(rnorm(n), 2), b = round(runif(n, 0, 2), 2), g = sample(c("p", "q", "r"), n, TRUE),
                t = round(runif(n, 0.5, 3), 2), trials = sample(1:12, n, TRUE), w = round(runif(n, 0.5, 2), 2),
                cluster = rep(1:12, each = 5))
eta <- with(d, 0.2 + 0.5 * a - 0.4 * b + 0.5 * (g == "q"))
d$binary <- rbinom(n, 1, plogis(2 * eta))
d$share <- rbinom(n, d$trials, plogis(eta)) / d$trials
d$rare <- rbinom(n, d$trials, exp(eta / 2 - 1.5)) / d$trials
d$count <- rpois(n, d$t * exp(1 + eta))
d$spread <- rnbinom(n, size = 2, mu = d$t * exp(1 + eta))
d$level <- rpois(n, 10 + 4 * eta)
d$size <- round(rgamma(n, 6, 6 / exp(1 + eta / 2)), 3)
d$dirty <- replace(d$count, c(3, 17, 40), c(60, 0, 45))
d$large <- replace(rpois(n, exp(6 + eta)), 5, 10)
d$many <- 50 * d$trials
d$of_many <- replace(rbinom(n, d$many, plogis(eta)) / d$many, 8, 0)
d$split <- ifelse(d$g == "r", 1, d$binary)
d$none <- ifelse(d$g == "r", 0, d$count)
new <- data.frame(a = c(-1, 0.5), b = c(0.3, 1.5), g = c("q", "p"), t = c(1, 2.5))
tight <- glm.control(1e-15, 200)

describe <- function(fit, y, family, link, weights, offset) {
  s <- summary(fit); link_scale <- predict(fit, new, se.fit = TRUE)
  drops <- anova(fit)
  list(y = y, family = family, link = link, weights = weights, offset = offset,
       coef = coef(fit), stderr = s$coefficients[, 2], pvalues = s$coefficients[, 4], dispersion = s$dispersion,
       deviance = deviance(fit), null_deviance = fit$null.deviance, aic = fit$aic,
       pearson = resid(fit, "pearson"), deviance_residuals = resid(fit), working = resid(fit, "working"),
       leverage = hatvalues(fit), predicted = link_scale$fit, predicted_stderr = link_scale$se.fit,
       drops = drops$Deviance[-1], hc0 = sqrt(diag(sandwich(fit))))
}
model <- function(y, offset) as.formula(paste(y, "~ a + b + g", if (offset) "+ offset(log(t))"))
fitted_by <- function(y, name, link, weights = "", offset = FALSE, start = NULL) {
  family <- get(switch(name, gamma = "Gamma", inverse_gaussian = "inverse.gaussian", name))
  d$prior <- if (weights == "") 1 else d[[weights]]
  family <- family(sub("inverse_square", "1/mu^2", link))
  fit <- do.call(glm, list(model(y, offset), family, d, quote(prior), start = start, control = tight))
  fit <- do.call(glm, list(model(y, offset), family, d, quote(prior), start = coef(fit), control = tight))
  describe(fit, y, name, link, weights, offset)
}
fits <- list(
  fitted_by("binary", "binomial", "logit"), fitted_by("binary", "binomial", "probit"),
  fitted_by("share", "binomial", "logit", "trials"), fitted_by("share", "binomial", "cloglog", "trials", TRUE),
  fitted_by("share", "binomial", "cauchit", "trials"), fitted_by("rare", "binomial", "log", "trials"),
  fitted_by("share", "quasibinomial", "logit", "trials"), fitted_by("count", "poisson", "log", "w", TRUE),
  fitted_by("level", "poisson", "identity"), fitted_by("level", "poisson", "sqrt"),
  fitted_by("spread", "quasipoisson", "log", "", TRUE), fitted_by("size", "gamma", "inverse"),
  fitted_by("size", "gamma", "log", "w"), fitted_by("size", "gamma", "identity"),
  fitted_by("size", "gaussian", "identity", "w"), fitted_by("size", "gaussian", "log"),
  fitted_by("size", "inverse_gaussian", "log", "w")
)
nb <- glm.nb(spread ~ a + b + g + offset(log(t)), d, weights = w, control = glm.control(1e-13, 200))
fits <- c(fits, list(suppressWarnings(describe(nb, "spread", "negative_binomial", "log", "w", TRUE))))
small_nb <- glm.nb(spread ~ a + offset(log(t)), d, weights = w, control = glm.control(1e-13, 200))

logit <- glm(binary ~ a + b + g, binomial, d, control = tight)
gamma <- glm(size ~ a + b + g, Gamma("log"), d, control = tight)
crossed <- glm(count ~ a * g + offset(log(t)), poisson, d, control = tight)
firth <- function(formula, family, type = "AS_mean") {
  fit <- glm(formula, family, d, method = "brglmFit", type = type, epsilon = 1e-12, maxit = 1000)
  list(coef = coef(fit), stderr = sqrt(diag(vcov(fit))))
}
robust <- function(formula, family, k = 1.345, on_x = "none") {
  fit <- glmrob(formula, family, d, weights.on.x = on_x, control = glmrobMqle.control(acc = 1e-12, tcc = k, maxit = 500))
  list(coef = coef(fit), stderr = sqrt(diag(vcov(fit))), robust_weights = fit$w.r, x_weights = fit$w.x)
}
jsonlite::write_json(list(
  data = d, new = new, fits = fits, theta = c(nb$theta, nb$SE.theta),
  nb_test = unlist(anova(small_nb, nb)[2, c("LR stat.", "Pr(Chi)")]),
  profile = suppressMessages(confint(profile(logit, del = 0.02, maxsteps = 400))),
  gamma_f = anova(gamma, test = "F")[["Pr(>F)"]][-1],
  gamma_nested = anova(update(gamma, ~ a), gamma, test = "F")[["Pr(>F)"]][2],
  type_2 = Anova(crossed)[["Pr(>Chisq)"]], type_3 = Anova(crossed, type = 3)[["Pr(>Chisq)"]],
  clustered = sqrt(diag(vcovCL(logit, d$cluster, type = "HC1"))),
  influence = list(cook = cooks.distance(gamma), rstandard = rstandard(gamma), pearson = rstandard(gamma, type = "pearson"),
                   rstudent = rstudent(logit), dfbeta = t(sapply(1:n, function(i) coef(logit) - coef(update(logit, subset = -i))))),
  firth = list(split = firth(split ~ a + b + g, binomial), none = firth(none ~ a + b + g, poisson),
               probit = firth(split ~ a + b + g, binomial("probit"), "MPL_Jeffreys")),
  robust = list(dirty = robust(dirty ~ a + b + g + offset(log(t)), poisson), hat = robust(dirty ~ a + b + g, poisson, 1.6, "hat"),
                large = robust(large ~ a + b + g, poisson), binary = robust(binary ~ a + b + g, binomial),
                share = robust(cbind(share * trials, trials - share * trials) ~ a + b + g, binomial("probit")),
                of_many = robust(cbind(round(of_many * many), many - round(of_many * many)) ~ a + b + g, binomial))
), "glm.json", digits = 12, auto_unbox = TRUE, dataframe = "columns")
