# Simulates survey.csv, and writes what R's survey package makes of it to survey_expected.csv.
# Run it in this folder: Rscript survey.R
library(survey)
set.seed(1)

sizes <- rep(c(2, 5, 8), 20)
clusters <- data.frame(h = rep(1:60, sizes), psu = sequence(sizes), shock = rnorm(300, sd = 0.4))
d <- clusters[rep(1:300, sample(5:11, 300, TRUE)), ]
n <- nrow(d)
d$v <- rbinom(n, 1, 0.5)
d$w <- rbinom(n, 1, 0.3 + 0.3 * d$v)
d$a <- rbinom(n, 1, plogis(-0.6 + 0.5 * d$v + 0.7 * d$w + d$shock))
d$y <- rbinom(n, 1, plogis(-1 + d$a * (0.8 + d$shock) + 0.4 * d$v + 0.6 * d$w + d$shock))
d$weight <- round(runif(n, 20, 40) * (1 + 0.3 * d$y) * (1 + d$h / 120))
d$cell <- 2 * d$a + d$y
d$sampled <- ave(d$cell, d$cell, FUN = function(k) sample(length(k)) <= 280)
write.csv(d[c("h", "psu", "weight", "v", "w", "a", "y", "sampled")], "survey.csv", row.names = FALSE)

# Totals of units (n) and events (e) by confounder cell and arm, then the standardised difference.
for (x in 0:3) for (arm in 0:1) {
  inside <- 2 * d$v + d$w == x & d$a == arm
  d[[sprintf("n%d%d", x, arm)]] <- as.numeric(inside)
  d[[sprintf("e%d%d", x, arm)]] <- inside * d$y
}
totals <- reformulate(grep("^[ne][0-9]{2}$", names(d), value = TRUE))
effect <- function(h, cells = 0:3) {
  each <- function(text) paste(sapply(cells, function(x) gsub("X", x, text)), collapse = " + ")
  str2lang(sprintf("(%s) / (%s)", each(paste0(h, " * (eX1 / nX1 - eX0 / nX0)")), each(h)))
}
wanted <- list(
  ATE = effect("(nX0 + nX1)"), ATT = effect("nX1"), ATU = effect("nX0"), ATO = effect("(nX0 * nX1 / (nX0 + nX1))"),
  v0 = effect("(nX0 + nX1)", 0:1), v1 = effect("(nX0 + nX1)", 2:3)
)
d$id <- paste(d$h, d$psu)
d$p <- 1 / d$weight
d$row <- seq_len(n)
designs <- list(
  all = svydesign(~psu, strata = ~h, weights = ~weight, data = d, nest = TRUE),
  clusters = svydesign(~id, weights = rep(1, n), data = d),
  weights = svydesign(~1, weights = ~weight, data = d),
  strata = svydesign(~1, strata = ~h, weights = rep(1, n), data = d),
  two_phase = twophase(list(~id, ~row), list(~h, ~cell), list(~p, NULL), subset = ~ I(sampled == 1), data = d)
)
rows <- lapply(names(designs), function(name) {
  found <- svycontrast(svytotal(totals, designs[[name]]), wanted)
  data.frame(design = name, estimand = names(wanted), estimate = coef(found), std_error = SE(found))
})
write.csv(do.call(rbind, rows), "survey_expected.csv", row.names = FALSE)
