# Print the processor seconds and the log-likelihood of lqmix's default single start.
# Usage: Rscript lqmix.R data.csv quantile states
# The file has the columns id, visit and y. Every other column is a covariate.
suppressMessages(library(lqmix))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
formula <- reformulate(setdiff(names(data), c("id", "visit", "y")), "y")
invisible(capture.output(timing <- system.time(
  fit <- lqmix(formula, randomTV = ~1, group = "id", time = "visit", m = as.integer(args[3]),
               data = data, qtl = as.numeric(args[2]), se = FALSE, verbose = FALSE)
)))
cat(sum(timing[1:2]), fit$lk)
