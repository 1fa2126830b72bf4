# Seconds that survey takes for the design and a Cox model with several rows a person: Rscript several_rows_speed.R FILE
suppressMessages(library(survey))
d <- transform(read.csv(commandArgs(TRUE)[1]), measured = sampled == "True")
terms <- paste(grep("^x", names(d), value = TRUE), collapse = " + ")
formula <- as.formula(paste("Surv(entry, y, event) ~", terms))
seconds <- c()
for (run in 1:3) seconds[run] <- system.time({
  design <- twophase(list(~person, ~person), list(NULL, ~case), subset = ~measured, data = d, method = "approx")
  svycoxph(formula, design)
})[["elapsed"]]
cat(min(seconds), "\n")
