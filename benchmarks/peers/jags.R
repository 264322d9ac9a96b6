# The three area-level examples in JAGS. Prints CPU seconds, and writes the draws of theta.
# usage: Rscript jags.R TABLE EXAMPLE ITERATIONS OUTPUT
suppressMessages(library(rjags))
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
example <- arguments[2]
kept <- as.integer(arguments[3])

indicators <- substring(names(table)[startsWith(names(table), "var_")], 5)
size <- length(indicators)
entry <- function(area, j, k) {
  if (j == k) return(table[area, paste0("var_", indicators[j])])
  table[area, paste0("cov_", indicators[min(j, k)], "_", indicators[max(j, k)])]
}
precision <- array(0, c(nrow(table), size, size))
for (area in seq_len(nrow(table))) {
  psi <- outer(1:size, 1:size, Vectorize(function(j, k) entry(area, j, k)))
  precision[area, , ] <- chol2inv(chol(psi))
}
data <- list(direct = as.matrix(table[indicators]), precision = precision, M = nrow(table), K = size)

# A centred covariate keeps the intercept and the slope from being correlated.
if (example == "regions_nn") {
  data$covariate <- table$unemployment - mean(table$unemployment)
  areas <- "for (k in 1:K) { theta[m, k] ~ dnorm(level[k] + slope[k] * covariate[m], 1 / spread[k]^2) }"
  priors <- "for (k in 1:K) { level[k] ~ dnorm(0, 1e-6); slope[k] ~ dnorm(0, 1e-6); spread[k] ~ dunif(0, 100) }"
} else {
  data$covariate <- as.vector(scale(table$gdp))
  data$type <- table$household_type
  data$identity <- diag(size)
  latent <- if (example == "thresholds_nn") "theta[m, 1:K] ~ dmnorm(mu[m, ], omega)" else
    "zeta[m, 1:K] ~ dmnorm(mu[m, ], omega)
     for (k in 1:K) { odds[m, k] <- exp(zeta[m, k]); theta[m, k] <- sum(odds[m, 1:k]) / (1 + sum(odds[m, ])) }"
  areas <- paste(latent, "\n for (k in 1:K) { mu[m, k] <- level[type[m], k] + slope[type[m], k] * covariate[m] }")
  priors <- "omega ~ dwish(identity, K)
    for (t in 1:9) { for (k in 1:K) { level[t, k] ~ dnorm(0, 0.01); slope[t, k] ~ dnorm(0, 0.01) } }"
}
code <- sprintf("model { for (m in 1:M) { direct[m, 1:K] ~ dmnorm(theta[m, 1:K], precision[m, , ])\n %s }\n %s }", areas, priors)

seeds <- lapply(1:3, function(chain) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = chain))
model <- jags.model(textConnection(code), data, seeds, n.chains = 3, n.adapt = 0, quiet = TRUE)
spent <- system.time({
  update(model, kept %/% 10, progress.bar = "none")
  adapt(model, 0, end.adaptation = TRUE)
  update(model, kept %/% 10, progress.bar = "none")
  draws <- jags.samples(model, "theta", kept, progress.bar = "none")
})
writeBin(as.vector(draws$theta), arguments[4])
cat(spent[["user.self"]] + spent[["sys.self"]], "\n")
