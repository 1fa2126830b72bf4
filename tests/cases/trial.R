# Writes trial_expected.csv: the weighted difference in means. Run it in this folder.
library(survey)
rows <- read.csv("survey.csv")
designs <- list(
  clustered = svydesign(~psu, strata = ~h, weights = ~weight, nest = TRUE, data = rows),
  weighted = svydesign(~1, weights = ~weight, data = rows)
)
found <- t(sapply(designs, function(design) summary(svyglm(y ~ a, design))$coefficients["a", 1:2]))
table <- data.frame(design = names(designs), estimate = found[, 1], std_error = found[, 2])
write.csv(table, "trial_expected.csv", row.names = FALSE, quote = FALSE)
