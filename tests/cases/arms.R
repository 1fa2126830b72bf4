# Writes arms_expected.csv: standardised means and contrasts of three arms. Run it in this folder.
library(survey)
d <- read.csv("survey.csv")
n <- nrow(d)
# The treated are split in two by a rule that depends on a confounder.
d$arm <- d$a * (1 + (seq_len(n) %% 5 < 2 + d$w))
for (x in 0:3) for (k in 0:2) {
  inside <- 2 * d$v + d$w == x & d$arm == k
  d[[sprintf("n%d%d", x, k)]] <- as.numeric(inside)
  d[[sprintf("e%d%d", x, k)]] <- inside * d$y
}
totals <- reformulate(grep("^[ne][0-9]{2}$", names(d), value = TRUE))
each <- function(text) paste(sapply(0:3, function(x) gsub("X", x, text)), collapse = " + ")
tilts <- c(ATE = "(nX0 + nX1 + nX2)", "ATT[2]" = "nX2", ATO = "(1 / (1 / nX0 + 1 / nX1 + 1 / nX2))")
pairs <- expand.grid(estimand = names(tilts), pair = 1:3, stringsAsFactors = FALSE)
pairs$later <- c(1, 2, 2)[pairs$pair]
pairs$earlier <- c(0, 0, 1)[pairs$pair]
wanted <- lapply(seq_len(nrow(pairs)), function(j) {
  h <- tilts[[pairs$estimand[j]]]
  gap <- sprintf("(eX%d / nX%1$d - eX%d / nX%2$d)", pairs$later[j], pairs$earlier[j])
  str2lang(sprintf("(%s) / (%s)", each(paste(h, "*", gap)), each(h)))
})
names(wanted) <- paste0("c", seq_along(wanted))
d$id <- paste(d$h, d$psu)
d$p <- 1 / d$weight
d$row <- seq_len(n)
d$cell <- 2 * d$a + d$y
designs <- list(
  survey = svydesign(~psu, strata = ~h, weights = ~weight, data = d, nest = TRUE),
  two_phase = twophase(list(~row, ~row), list(NULL, ~cell), subset = ~ I(sampled == 1), data = d),
  both = twophase(list(~id, ~row), list(~h, ~cell), list(~p, NULL), subset = ~ I(sampled == 1), data = d)
)
rows <- lapply(names(designs), function(name) {
  found <- svycontrast(svytotal(totals, designs[[name]]), wanted)
  contrast <- paste(pairs$later, "vs", pairs$earlier)
  data.frame(design = name, estimand = pairs$estimand, contrast, estimate = coef(found), std_error = SE(found))
})
write.csv(do.call(rbind, rows), "arms_expected.csv", row.names = FALSE)
