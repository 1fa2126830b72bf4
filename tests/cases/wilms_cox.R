# Writes wilms_cox.csv: Cox models of relapse on histology in the case-cohort sample, weighted by h / (pi_A q).
# Run it in this folder.
library(survival)
rows <- transform(nwtco, a = as.integer(histol == 2), sampled = in.subcohort | rel == 1)
rows$q <- ave(as.numeric(rows$sampled), rows$rel, rows$instit)
rows <- rows[rows$sampled, ]
ages <- c(linear = "age", curved = "splines::ns(age, 4)")
table <- expand.grid(
  estimand = c("ATE", "ATT", "ATU", "ATO"), horizon = c(730, 1826, 3652), age = names(ages), stringsAsFactors = FALSE
)
table$log_ratio <- mapply(function(estimand, horizon, age) {
  pi <- fitted(glm(paste("a ~ factor(stage) +", ages[age]), quasibinomial, rows, weights = 1 / q))
  tilt <- list(ATE = 1, ATT = pi, ATU = 1 - pi, ATO = pi * (1 - pi))[[estimand]]
  weight <- tilt / ifelse(rows$a == 1, pi, 1 - pi) / rows$q
  coef(coxph(Surv(pmin(edrel, horizon), rel == 1 & edrel <= horizon) ~ a, rows, weights = weight))
}, table$estimand, table$horizon, table$age)
write.csv(table, "wilms_cox.csv", row.names = FALSE, quote = FALSE)
