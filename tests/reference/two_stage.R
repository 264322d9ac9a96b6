# Generates a stratified two-stage sample, and writes it with the answers of R's survey.
# Run it in this folder: Rscript two_stage.R
library(survey)
set.seed(1)
towns <- expand.grid(town = 1:16, stratum = 1:3)
towns$towns <- c(20, 32, 80)[towns$stratum]
towns$homes <- sample(c(12, 20, 60), nrow(towns), replace = TRUE)
towns$level <- rnorm(nrow(towns), 0, 0.25)
d <- towns[rep(seq_len(nrow(towns)), each = 10), ]
n <- nrow(d)
d$home <- seq_len(n)
d$area <- sample(c("east", "north", "west"), n, replace = TRUE)
d$age <- sample(5:80, n, replace = TRUE)
d$plots <- 1 + rpois(n, 2)
d$timber <- round(d$plots * exp(d$level + rnorm(n, 0, 0.5)), 2)
d$ill <- ifelse(runif(n) < plogis(-1 + 2 * d$level), "yes", "no")
d$ill[sample(n, 25)] <- NA
d$school <- sample(c("none", "some", "much"), n, replace = TRUE)
d$weight <- d$towns / 16 * d$homes / 10
d$level <- NULL
write.csv(d, "two_stage_generated.csv", row.names = FALSE, quote = FALSE)

d$sick <- as.numeric(d$ill == "yes")
d$some <- as.numeric(d$school == "some")
design <- function(ids, ...) svydesign(ids, strata = ~stratum, weights = ~weight, nest = TRUE, data = d, ...)
designs <- list(
  none = design(~town),
  one = design(~town, fpc = ~towns),
  two = design(~town + home, fpc = ~towns + homes)
)
rows <- list()
for (fpc in names(designs)) for (adults in c(FALSE, TRUE)) {
  chosen <- if (adults) subset(designs[[fpc]], age >= 18) else designs[[fpc]]
  found <- list(
    "estimates ill" = svyby(~sick, ~area, chosen, svymean, na.rm = TRUE),
    "estimates some" = svyby(~some, ~area, chosen, svymean),
    "estimates timber" = svyby(~timber, ~area, chosen, svymean),
    "estimates yield" = svyby(~timber, ~area, chosen, svyratio, denominator = ~plots),
    "totals ill" = svyby(~sick, ~area, chosen, svytotal, na.rm = TRUE),
    "totals some" = svyby(~some, ~area, chosen, svytotal),
    "totals timber" = svyby(~timber, ~area, chosen, svytotal),
    "totals yield" = svyby(~timber, ~area, chosen, svytotal)
  )
  for (name in names(found)) {
    parts <- strsplit(name, " ")[[1]]
    rows[[length(rows) + 1]] <- data.frame(
      fpc, adults, table = parts[1], indicator = parts[2], area = found[[name]]$area,
      estimate = unname(coef(found[[name]])), se = unname(SE(found[[name]]))
    )
  }
}
write.csv(do.call(rbind, rows), "two_stage_survey.csv", row.names = FALSE, quote = FALSE)
print(packageVersion("survey"))
