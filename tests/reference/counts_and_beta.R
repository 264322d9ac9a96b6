# Writes jags_scotland_lip.csv and jags_beta.csv. Run it from the project's root.
library(rjags)

summarised <- function(code, data, areas, also, file) {
  inits <- lapply(1:3, function(i) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = i))
  model <- jags.model(textConnection(code), data, inits, n.chains = 3, n.adapt = 2000, quiet = TRUE)
  update(model, 2000, progress.bar = "none")
  draws <- coda.samples(model, c("theta", also), 30000, thin = 3, progress.bar = "none")
  found <- summary(draws)$statistics[c(sprintf("theta[%d]", seq_along(areas)), also), ]
  table <- data.frame(name = c(areas, also), mean = found[, 1], sd = found[, 2], mcse = found[, 4])
  table[-1] <- signif(table[-1], 6)
  write.csv(table, file.path("tests/reference", file), row.names = FALSE)
}

# Poisson counts with BYM2 effects. The mainland is one component, and the rest are islands.
lip <- read.csv("data/scotland_lip.csv")
pairs <- sapply(read.csv("data/scotland_lip_neighbours.csv"), match, lip$district)
links <- matrix(0, 56, 56)
links[rbind(pairs, pairs[, 2:1])] <- 1
mainland <- rowSums(links) > 0
covariance <- diag(56)
icar <- solve((diag(rowSums(links)) - links)[mainland, mainland] + 1 / 53) - 1 / 53
covariance[mainland, mainland] <- icar / exp(mean(log(diag(icar))))
spectrum <- eigen(covariance, symmetric = TRUE)
summarised(
  "model {
    for (j in 1:56) { w[j] ~ dnorm(0, 1 / (area_sd^2 * (1 - share + share * lambda[j]))) }
    u <- axes %*% w
    for (i in 1:56) {
      log(theta[i]) <- intercept + slope * aff[i] + u[i]
      cases[i] ~ dpois(expected[i] * theta[i])
    }
    intercept ~ dnorm(0, 0.01)
    slope ~ dnorm(0, 0.01)
    area_sd ~ dnorm(0, 1 / 2.5^2) T(0, )
    root ~ dunif(0, 1)
    share <- root^2
  }",
  c(lip[c("cases", "expected", "aff")], list(axes = spectrum$vectors, lambda = pmax(spectrum$values, 0))),
  lip$district, c("area_sd", "share"), "jags_scotland_lip.csv"
)

# The extended Beta, at a design effect of 1.5. A Poisson zero carries each log density.
towns <- read.csv("data/tuscany_municipalities.csv")
towns <- towns[!is.na(towns$hcr_direct), ]
y <- towns$hcr_direct
summarised(
  "model {
    for (i in 1:length(y)) {
      zeta[i] ~ dnorm(intercept, 1 / area_sd^2)
      theta[i] <- ilogit(zeta[i])
      p0[i] <- (1 - theta[i])^n[i]
      p1[i] <- theta[i]^n[i]
      mu[i] <- (theta[i] - p1[i]) / (1 - p0[i] - p1[i])
      inside[i] <- log(1 - p0[i] - p1[i]) + logdensity.beta(between[i], mu[i] * (n[i] - 1), (1 - mu[i]) * (n[i] - 1))
      zeros[i] ~ dpois(20 - ifelse(y[i] == 0, log(p0[i]), ifelse(y[i] == 1, log(p1[i]), inside[i])))
    }
    intercept ~ dnorm(0, 0.01)
    area_sd ~ dnorm(0, 1 / 2.5^2) T(0, )
  }",
  list(y = y, between = ifelse(y > 0 & y < 1, y, 0.5), n = towns$n / 1.5, zeros = 0 * y),
  towns$municipality, "area_sd", "jags_beta.csv"
)
