# 500 raked Rao-Wu replicates of three rates by region, with the lines re-estimated in each.
# Prints CPU seconds, and the first region's standard error of the middle rate.
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
d <- d[order(d$eqIncome), ]
d$db040 <- factor(d$db040)
total <- sum(d$rb050)
regions <- data.frame(db040 = levels(d$db040), Freq = as.vector(tapply(d$rb050, d$db040, sum)))
sexes <- data.frame(rb090 = c("female", "male"), Freq = c(0.505, 0.495) * total)
rates <- function(w, data) {
  median <- data$eqIncome[which(cumsum(w) > sum(w) / 2)[1]]
  poor <- outer(data$eqIncome, c(0.48, 0.6, 0.72) * median, "<")
  as.vector(rowsum(w * poor, data$db040) / as.vector(rowsum(w, data$db040)))
}
set.seed(1)
began <- proc.time()
design <- svydesign(ids = ~db030, strata = ~db040, weights = ~rb050, data = d)
replicated <- as.svrepdesign(design, type = "subbootstrap", replicates = 500)
raked <- rake(replicated, list(~db040, ~rb090), list(regions, sexes))
se <- SE(withReplicates(raked, rates))
cat(sum((proc.time() - began)[1:2]), se[nlevels(d$db040) + 1], "\n")
