# Writes factor_generated.csv and factor_lavaan.json. Run it in this folder, with Rscript.
library(lavaan)

# Two factors that correlate 0.7, so that one factor fits neither perfectly nor absurdly.
set.seed(1)
n <- 600
first <- rnorm(n)
second <- 0.7 * first + sqrt(0.51) * rnorm(n)
item <- function(factor, loading) loading * factor + sqrt(1 - loading^2) * rnorm(n)
cut_at <- function(values, threshold) as.integer(values > threshold)
data <- data.frame(
  a = round(item(first, 0.8), 3), b = round(item(first, -0.6), 3), c = round(item(second, 0.7), 3),
  p = cut_at(item(first, 0.7), 0.5), q = cut_at(item(first, 0.6), -0.3),
  r = cut_at(item(first, -0.7), 0), s = cut_at(item(second, 0.8), 0.8),
  t = cut_at(item(second, 0.7), -0.6), u = cut_at(item(second, 0.6), 0.2),
  v = cut_at(item(second, 0.7), 0), w = sample(1:4, n, replace = TRUE) + 2 * (first > 0)
)
write.csv(data, "factor_generated.csv", row.names = FALSE, quote = FALSE)
continuous <- c("a", "b", "c")

model <- function(items) paste("f =~", paste(items, collapse = " + "))
indices <- function(fit) {
  figures <- fitMeasures(fit, paste0(c("chisq", "df", "rmsea", "cfi", "tli"), ".scaled"))
  setNames(as.list(unname(figures)), c("chi_squared", "df", "rmsea", "cfi", "tli"))
}

# lavaan from the records, as its users run it.
wlsmv <- function(items) {
  ordered <- setdiff(items, continuous)
  indices(cfa(model(items), data, ordered = ordered, estimator = "WLSMV", std.lv = TRUE))
}

# The covariances of continuous items and of the normal variables behind binary ones, by moments.
moments <- function(x, weights) {
  summary <- cov.wt(x, weights, method = "ML")
  binary <- !colnames(x) %in% continuous
  z <- scale <- rep(1, ncol(x))
  z[binary] <- qnorm(summary$center[binary])
  scale[binary] <- dnorm(z[binary])
  result <- summary$cov / outer(scale, scale)
  for (j in which(binary)) for (k in which(binary)) if (j < k) {
    both <- weighted.mean(x[, j] * x[, k], weights)
    gap <- function(rho) pbivnorm::pbivnorm(z[j], z[k], rho) - both
    result[j, k] <- result[k, j] <- uniroot(gap, c(-0.999, 0.999), tol = 1e-14)$root
  }
  diag(result)[binary] <- 1
  result
}

# lavaan from those moments, with their covariance by numerical derivatives in each weight.
from_moments <- function(items, weights) {
  x <- as.matrix(data[items])
  estimate <- moments(x, weights)
  influence <- sapply(seq_len(n), function(i) {
    nudged <- replace(weights, i, weights[i] * (1 + 1e-5))
    lav_matrix_vech(moments(x, nudged) - estimate) / 1e-5
  })
  size <- round(sum(weights)^2 / sum(weights^2))
  gamma <- (size - 1) * tcrossprod(influence)
  # Variances are fitted exactly, so any positive sampling variance serves for those fixed at 1.
  diag(gamma)[diag(gamma) == 0] <- 1
  indices(cfa(
    model(items), sample.cov = estimate, sample.nobs = size, sample.cov.rescale = FALSE,
    NACOV = gamma, WLS.V = diag(1 / diag(gamma)), estimator = "WLSMV", std.lv = TRUE
  ))
}

mixed <- c(continuous, "p", "s", "t")
weighted <- cfa(model(c(continuous, "p")), data, sampling.weights = "w", std.lv = TRUE)
jsonlite::write_json(
  list(
    versions = list(R = as.character(getRversion()), lavaan = packageDescription("lavaan")$Version),
    wlsmv = list(abcpst = wlsmv(mixed), pqrstuv = wlsmv(c("p", "q", "r", "s", "t", "u", "v"))),
    from_moments = list(equal = from_moments(mixed, rep(1, n)), w = from_moments(mixed, data$w)),
    weighted_loadings = as.list(lavInspect(weighted, "std")$lambda[, 1])
  ),
  "factor_lavaan.json", auto_unbox = TRUE, digits = 8, pretty = TRUE
)
