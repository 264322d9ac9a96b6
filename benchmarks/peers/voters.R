# The model of the vote, on a poll's cells. Prints the CPU seconds of the fit. With rstanarm, which
# keeps its default priors, it also writes the draws of the coefficients and the states' effects.
# usage: Rscript voters.R CELLS lme4
#        Rscript voters.R CELLS rstanarm CHAINS ITERATIONS OUTPUT
arguments <- commandArgs(TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
cells <- read.csv(arguments[1])
model <- cbind(yes, voters - yes) ~ female + college + romney_2012 +
  (1 | ethnicity) + (1 | age) + (1 | region) + (1 | area)

if (arguments[2] == "lme4") {
  spent <- system.time(glmer(model, cells, binomial))
} else {
  spent <- system.time(fit <- suppressWarnings(stan_glmer(
    model, cells, binomial, chains = as.integer(arguments[3]), iter = as.integer(arguments[4]),
    cores = 1, seed = 1, refresh = 0
  )))
  draws <- as.array(fit)  # (iteration, chain, parameter)
  labels <- dimnames(draws)[[3]]
  wanted <- labels %in% names(fixef(fit)) | startsWith(labels, "b[(Intercept) area:")
  writeBin(as.vector(aperm(draws[, , wanted, drop = FALSE], c(3, 1, 2))), arguments[5])
}
cat(spent[["user.self"]] + spent[["sys.self"]], "\n")
