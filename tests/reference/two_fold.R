# Generates an unbalanced sample of clusters in areas, and writes it with the answers of lme4.
# Run it in this folder: Rscript two_fold.R
library(lme4)
set.seed(1)
per_area <- rep(c(1, 2, 3, 4, 6), 4)
clusters <- data.frame(area = rep(seq_along(per_area), per_area))
clusters$cluster <- seq_len(nrow(clusters))
clusters$road <- round(rnorm(nrow(clusters)), 2)
d <- clusters[rep(clusters$cluster, sample(c(1, 2, 4, 7, 12), nrow(clusters), replace = TRUE)), ]
d$rain <- round(rnorm(20), 2)[d$area]
d$x <- round(rnorm(nrow(d)), 2)
common <- 3 + 0.3 * d$x + 0.2 * d$road - 0.1 * d$rain
u <- rnorm(20, 0, 0.4)[d$area]
v <- rnorm(nrow(clusters), 0, 0.3)[d$cluster]
e <- rnorm(nrow(d), 0, 0.5)
d$y <- round(common + u + v + e, 3)
# These two have less than chance would leave at one level, so its variance is estimated at zero.
d$no_clusters <- round(common + u + e - 0.7 * ave(e, d$cluster), 3)
d$no_areas <- round(common + v + e - 0.7 * ave(v + e, d$area), 3)
write.csv(d, "two_fold_generated.csv", row.names = FALSE, quote = FALSE)

control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
rows <- list()
for (response in c("y", "no_clusters", "no_areas")) for (estimator in c("reml", "ml")) {
  formula <- reformulate(c("x", "road", "rain", "(1 | area)", "(1 | cluster)"), response)
  fit <- lmer(formula, d, REML = estimator == "reml", control = control)
  sds <- sapply(VarCorr(fit), attr, "stddev")
  found <- list(
    beta = fixef(fit), beta_sd = sqrt(diag(as.matrix(vcov(fit)))),
    sds = c(sds[startsWith(names(sds), "area")], sds[startsWith(names(sds), "cluster")], sigma(fit)),
    log_likelihood = logLik(fit), area_effect = ranef(fit)$area[, 1],
    cluster_effect = ranef(fit)$cluster[, 1]
  )
  for (quantity in names(found)) {
    value <- signif(as.numeric(found[[quantity]]), 10)
    rows[[length(rows) + 1]] <- data.frame(response, estimator, quantity, value)
  }
}
write.csv(do.call(rbind, rows), "two_fold_lme4.csv", row.names = FALSE, quote = FALSE)
print(packageVersion("lme4"))
