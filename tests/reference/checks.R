# Writes checks.json. Run from the project's root: Rscript tests/reference/checks.R
suppressMessages({library(lmtest); library(car); library(jsonlite)})
rent <- read.csv("jaxreg/datasets/rent.csv")
rent$heating <- factor(rent$heating, c("stove", "gas_stove", "combi", "central"))
model <- log(rent) ~ area + floor + deposit + heating + renovated + seaside
fit <- lm(model, rent)
w <- 1 + (seq_len(56) %% 5) / 2
weighted <- lm(model, rent, weights = w)
scaled <- lm(I(sqrt(w) * log(rent$rent)) ~ 0 + I(sqrt(w) * model.matrix(fit)))
X <- model.matrix(fit)[, -1]
test <- function(t) list(statistic = unname(t$statistic), pvalue = unname(t$p.value),
                         df = if (is.null(t$parameter)) NA else unname(t$parameter))
f_test <- function(small, large) {
  a <- anova(small, large)
  list(statistic = a$F[2], pvalue = a$`Pr(>F)`[2], df = c(a$Df[2], a$Res.Df[2]))
}
dw <- function(...) test(dwtest(..., iterations = 100))
score <- ncvTest(weighted, ~ area + floor + deposit + heating + renovated + seaside)
# Coarser regressors, so that rows repeat.
coarse <- X
coarse[, 1:3] <- cbind(X[, 1] > 90, X[, 2] > 2, X[, 3] > 400)
cells <- factor(apply(coarse, 1, paste, collapse = " "))
out <- list(
  breusch_pagan = test(bptest(fit)),
  breusch_pagan_plain = test(bptest(fit, studentize = FALSE)),
  breusch_pagan_area = test(bptest(fit, ~ area, data = rent)),
  breusch_pagan_weighted = list(statistic = score$ChiSquare, pvalue = score$p, df = score$Df),
  white = test(bptest(fit, ~ (area + floor + deposit + heating + renovated + seaside)^2 +
                        I(area^2) + I(floor^2) + I(deposit^2), data = rent)),
  goldfeld_quandt = test(gqtest(fit, order.by = rent$floor)),
  goldfeld_quandt_count = test(gqtest(fit, order.by = rent$floor, fraction = 5)),
  goldfeld_quandt_share = test(gqtest(fit, order.by = rent$floor, fraction = 0.1)),
  goldfeld_quandt_two_sided = test(gqtest(fit, order.by = rent$floor, alternative = "two.sided")),
  bartlett = test(bartlett.test(resid(fit), rent$heating)),
  durbin_watson = dw(fit),
  durbin_watson_weighted = dw(scaled),
  durbin_watson_ordered = dw(fit, order.by = rent$area, alternative = "two.sided"),
  durbin_watson_normal = dw(fit, exact = FALSE, alternative = "less"),
  breusch_godfrey = test(bgtest(fit, 3)),
  breusch_godfrey_weighted = test(bgtest(scaled, 3)),
  breusch_godfrey_f = test(bgtest(fit, 2, order.by = rent$area, type = "F")),
  reset = test(resettest(fit)),
  reset_weighted = f_test(weighted, update(weighted, . ~ . + poly(fitted(weighted), 3))),
  reset_regressors = f_test(fit, update(fit, . ~ . + I(area^2) + I(floor^2) + I(deposit^2))),
  lack_of_fit = f_test(lm(log(rent$rent) ~ coarse, weights = w),
                       lm(log(rent$rent) ~ cells, weights = w)),
  shapiro_wilk = test(shapiro.test(resid(fit))),
  anscombe_t21 = test(bptest(fit, ~ fitted(fit))),
  anscombe_t12 = test(resettest(fit, 2)),
  vif = unname(vif(lm(log(rent$rent) ~ ., data.frame(X), weights = w))),
  information = c(logLik(weighted), AIC(weighted), BIC(weighted))
)
write_json(out, "tests/reference/checks.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
