# Writes what R's survival, riskRegression and survey make of regressions.csv to cohort_paper_expected.csv.
# Run it in this folder: Rscript cohort_paper.R
library(survey)
library(prodlim)
library(riskRegression)
exact <- coxph.control(eps = 1e-11)

d <- transform(read.csv("regressions.csv"), g = factor(g))
d$row <- seq_len(nrow(d))
d$q <- ave(d$sampled, d$cell)
d$ending <- ifelse(d$event == 1, 1, c(0, 0, 2, 3)[d$row %% 4 + 1])
rows <- list()
keep <- function(name, values) rows[[name]] <<- data.frame(name, value = c(unname(as.matrix(values))))
# Long results are kept for every fiftieth row.
some <- function(values) as.matrix(values)[seq(1, NROW(values), 50), ]
profiles <- data.frame(x = c(-1, 1), z = c(0, 0.5), g = factor(c("a", "c"), levels(d$g)))

for (ties in c("efron", "breslow")) {
  fit <- coxph(Surv(entry, exit, event) ~ x + z + strata(g), d, ties = ties, control = exact)
  for (kind in c("martingale", "dfbeta")) keep(paste(ties, kind), some(residuals(fit, kind)))
  schoenfeld <- residuals(fit, "schoenfeld")
  keep(paste(ties, "schoenfeld"), rowsum(schoenfeld, as.numeric(rownames(schoenfeld)))[1:10, ])
  baseline <- basehaz(fit, centered = FALSE)
  keep(paste(ties, "baseline"), baseline$hazard[baseline$time == 15])
  for (start in c(0, 5)) {
    curves <- survfit(fit, profiles, start.time = start + 0.5)
    keep(paste(ties, "risks from", start), 1 - summary(curves, times = c(10, 20))$surv)
  }
  causes <- CSC(Hist(exit, ending) ~ x + z + strata(g), d, ties = ties, control = exact)
  keep(paste(ties, "incidence"), t(predict(causes, profiles, times = c(10, 20), cause = 1)$absRisk))
  keep(paste(ties, "mean incidence"), mean(predict(causes, d, times = 20, cause = 1)$absRisk))
}

# z grows by x at the times 8 and 16.
long <- survSplit(Surv(entry, exit, event) ~ ., d, cut = c(8, 16), episode = "period")
long$z <- long$z + long$x * (long$period - 1)
fit <- coxph(Surv(entry, exit, event) ~ x + z + g, long, cluster = row, control = exact)
keep("rows", cbind(coef(fit), sqrt(diag(vcov(fit)))))
keep("rows martingale", some(residuals(fit, collapse = long$row)))
fit <- svycoxph(Surv(entry, exit, event) ~ x + z + g, svydesign(~row, probs = ~q, data = long[long$sampled == 1, ]))
keep("sampled rows", cbind(coef(fit), SE(fit)))

keep("sets", coef(clogit(sick ~ x + z + g + strata(psu), d, control = exact)))
one_case <- d[ave(d$sick, d$psu, FUN = sum) == 1, ]
one_case$weight <- 1 + one_case$psu %% 3
fit <- coxph(Surv(rep(1, nrow(one_case)), sick) ~ x + z + strata(psu), one_case, weights = weight, cluster = psu)
keep("weighted sets", cbind(coef(fit), sqrt(diag(vcov(fit)))))

design <- twophase(list(~row, ~row), list(NULL, ~cell), subset = ~ I(sampled == 1), data = d)
means <- svymean(~ z + g, design)
keep("means", cbind(coef(means), SE(means)))
keep("means by group", svyby(~z, ~I(x > 0), design, svymean)[, -1])
keep("sd", sqrt(coef(svyvar(~z, design))))
means <- svymean(~z, svydesign(~psu, strata = ~h, weights = ~weight, data = d))
keep("survey mean", cbind(coef(means), SE(means)))
write.csv(do.call(rbind, rows), "cohort_paper_expected.csv", row.names = FALSE)
