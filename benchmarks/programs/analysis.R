# The analysis of analysis.py; its argument is the file of the rent data.
suppressMessages({library(MASS); library(robustbase); library(lmtest)})
flats <- read.csv(commandArgs(TRUE)[1])
model <- log(rent) ~ area + floor + deposit + heating + renovated + seaside
for (round in 1:3) {
  fit <- lm(model, flats)
  print(summary(fit))
  summary(influence.measures(fit))
  print(bptest(fit))
  print(summary(rlm(model, flats)))
  print(summary(lmrob(model, flats)))
  flats <- flats[-which.max(cooks.distance(fit)), ]
}
