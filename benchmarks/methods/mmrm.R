# Each trial's contrast by mmrm, with an unstructured covariance and Satterthwaite's degrees of
# freedom. Arguments: a CSV file of the trials, whose visit 0 is the one compared, and the result.
suppressMessages(library(mmrm))
files <- commandArgs(trailingOnly = TRUE)
trials <- read.csv(files[1])
contrast <- function(trial) {
  trial <- transform(trial, id = factor(id), visit = relevel(factor(visit), "0"))
  fit <- mmrm(y ~ visit * (arm + woman + x) + us(visit | id), trial)
  row <- summary(fit)$coefficients["arm", ]
  row[["Estimate"]] + c(0, -1, 1) * qt(0.975, row[["df"]]) * row[["Std. Error"]]
}
or_nothing <- function(trial) tryCatch(contrast(trial), error = function(e) rep(NA, 3))
write.csv(t(sapply(split(trials, trials$seed), or_nothing)), files[2], row.names = FALSE)
