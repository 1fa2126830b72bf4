# Seconds that survey takes for the design and each fit: Rscript regression_speed.R FILE
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
d <- transform(d, row = seq_along(y), measured = sampled == "True")
terms <- paste(grep("^x", names(d), value = TRUE), collapse = " + ")
formulas <- lapply(paste(c("event ~", "Surv(y, event) ~"), terms), as.formula, env = globalenv())
for (model in 1:2) {
  seconds <- c()
  for (run in 1:3) seconds[run] <- system.time({
    design <- twophase(list(~row, ~row), list(NULL, ~event), subset = ~measured, data = d, method = "approx")
    if (model == 1) svyglm(formulas[[1]], design, family = quasibinomial()) else svycoxph(formulas[[2]], design)
  })[["elapsed"]]
  cat(min(seconds), "\n")
}
