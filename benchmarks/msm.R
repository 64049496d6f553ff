# Print the seconds and the log-likelihood of one fit by msm: three adjacent states, normal errors.
# It starts from the response's tertiles. Usage: Rscript msm.R data.csv, with ptnum, years and fev.
suppressMessages(library(msm))
lungs <- read.csv(commandArgs(trailingOnly = TRUE)[1])
means <- quantile(lungs$fev, c(1, 3, 5) / 6, names = FALSE)
states <- lapply(means, function(level) do.call(hmmNorm, list(level, sd(lungs$fev) / 2)))
rates <- 0.3 * (abs(outer(1:3, 1:3, "-")) == 1)
clock <- system.time(fitted <- suppressWarnings(msm(
  fev ~ years, subject = ptnum, data = lungs, qmatrix = rates, hmodel = states,
  initprobs = rep(1 / 3, 3), est.initprobs = TRUE, hessian = FALSE,
  control = list(fnscale = nrow(lungs), maxit = 10000)
)))
cat(clock[["user.self"]], sprintf("%.4f", logLik(fitted)))
