# Centiles by gamlss. Arguments: CSV files of the training and the held-out visits, and the result.
suppressMessages(library(gamlss))
files <- commandArgs(trailingOnly = TRUE)
training <- read.csv(files[1])
held_out <- read.csv(files[2])
levels <- c(3, 10, 25, 50, 75, 90, 97) / 100
found <- matrix(NA, nrow(held_out), length(levels))
for (name in unique(training$group)) {
  part <- training[training$group == name, c("time", "y")]
  rows <- held_out$group == name
  fit <- gamlss(y ~ pb(time), ~ pb(time), family = BCCGo, data = part, trace = FALSE, n.cyc = 100)
  at <- predictAll(fit, newdata = held_out[rows, "time", drop = FALSE], data = part)
  found[rows, ] <- sapply(levels, qBCCGo, mu = at$mu, sigma = at$sigma, nu = at$nu)
}
write.csv(found, files[3], row.names = FALSE)
