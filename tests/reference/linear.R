# Writes linear.json: Rscript linear.R, from this folder. Needs sandwich and jsonlite.
flats <- read.csv("../../jaxreg/datasets/rent.csv")
flats$heating <- factor(flats$heating, c("stove", "gas_stove", "combi", "central"))
model <- log(rent) ~ area + floor + deposit + heating + renovated + seaside

describe <- function(formula, w) {
  environment(formula) <- environment()
  fit <- lm(formula, flats, weights = w)
  s <- summary(fit)
  interval <- function(kind) predict(fit, flats[1:4, ], interval = kind, level = 0.9, weights = 2)
  list(
    weights = w,
    fit = list(
      coef = coef(fit), stderr = s$coefficients[, 2], pvalues = s$coefficients[, 4],
      scale = s$sigma, r2 = s$r.squared, adj_r2 = s$adj.r.squared, fvalue = s$fstatistic[1],
      residuals = residuals(fit)
    ),
    conf_int = confint(fit, level = 0.9),
    confidence = interval("confidence")[, 2:3], prediction = interval("prediction")[, 2:3],
    cov = sapply(paste0("HC", 0:3), function(type) sandwich::vcovHC(fit, type), simplify = FALSE),
    influence = list(
      leverage = hatvalues(fit), rstandard = rstandard(fit), rstudent = rstudent(fit),
      press_residual = rstandard(fit, type = "predictive"), cook = cooks.distance(fit),
      dfbeta = dfbeta(fit), dfbetas = dfbetas(fit), dffits = dffits(fit), covratio = covratio(fit),
      deleted_scale = lm.influence(fit)$sigma
    )
  )
}

unequal <- 0.25 + (1:56 %% 7) / 3
jsonlite::write_json(list(
  plain = describe(model, rep(1, 56)),
  weighted = describe(model, unequal),
  origin = describe(log(rent) ~ 0 + area + floor + deposit, unequal)
), "linear.json", digits = NA, auto_unbox = TRUE)
