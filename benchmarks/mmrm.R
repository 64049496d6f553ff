# Prints the processor seconds of an unstructured MMRM and its contrasts, for one CSV file.
# It prints NaN if the fit does not converge.
suppressMessages({library(mmrm); library(emmeans)})
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
data[c("id", "visit", "arm")] <- lapply(data[c("id", "visit", "arm")], factor)
analyse <- function() {
  fit <- mmrm(y ~ arm * visit + us(visit | id), data)
  summary(pairs(emmeans(fit, ~ arm | visit)))
}
first_result <- try(analyse())  # loads the compiled code
cat(if (inherits(first_result, "try-error")) NaN else sum(system.time(analyse())[1:2]))
