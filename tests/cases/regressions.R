# Simulates regressions.csv, and writes what R's survey and survival make of it to regressions_expected.csv.
# Run it in this folder: Rscript regressions.R
library(survey)
set.seed(1)

clusters <- data.frame(h = rep(1:20, each = 15), psu = 1:300, shock = rnorm(300, sd = 0.3))
d <- clusters[rep(1:300, sample(3:7, 300, TRUE)), ]
n <- nrow(d)
d$g <- sample(c("a", "b", "c"), n, TRUE)
d$x <- round(rnorm(n), 2)
d$z <- round(0.4 * d$x + rnorm(n), 2)
index <- 0.4 * d$x + 0.5 * d$z + 0.4 * (d$g == "b") + d$shock
d$level <- round(index + rnorm(n), 2)
d$sick <- rbinom(n, 1, plogis(index - 1))
d$years <- sample(1:4, n, TRUE)
d$visits <- rpois(n, d$years * exp(0.5 * index - 1))
d$entry <- sample(0:5, n, TRUE)
onset <- ceiling(20 * rexp(n, exp(index - 0.7)))
loss <- sample(5:40, n, TRUE)
d$exit <- d$entry + pmin(onset, loss)
d$event <- as.integer(onset <= loss)
d$weight <- round(runif(n, 20, 40) * (1 + 0.3 * d$sick))
d$cell <- 2 * d$sick + d$event
d$sampled <- ave(d$cell, d$cell, FUN = function(k) sample(length(k)) <= 200)
d$shock <- NULL
write.csv(d, "regressions.csv", row.names = FALSE, quote = FALSE)

d$g <- factor(d$g)
d$row <- seq_len(n)
d$p <- 1 / d$weight
d$q <- ave(d$sampled, d$cell)
in_phase2 <- ~ I(sampled == 1)
designs <- list(
  survey = svydesign(~psu, strata = ~h, weights = ~weight, data = d),
  coin_tosses = svydesign(~1, probs = ~q, data = d[d$sampled == 1, ]),
  fixed_numbers = twophase(list(~row, ~row), list(NULL, ~cell), subset = in_phase2, data = d),
  survey_and_phase2 = twophase(list(~psu, ~row), list(~h, ~cell), list(~p, NULL), subset = in_phase2, data = d)
)
rows <- list()
keep <- function(design, model, estimate, std_error) {
  rows[[length(rows) + 1]] <<- data.frame(design, model, term = names(estimate), estimate, std_error = c(std_error))
}
glms <- list(
  gaussian = list(level ~ x * z, gaussian()), binomial = list(sick ~ x + z, quasibinomial()),
  poisson = list(visits ~ x + z + offset(log(years)), quasipoisson())
)
coxes <- list(
  efron = list(Surv(exit, event) ~ x + z + g, "efron"), breslow = list(Surv(exit, event) ~ x + z + g, "breslow"),
  entry = list(Surv(entry, exit, event) ~ x + z + strata(g), "efron")
)
for (name in names(designs)) {
  design <- designs[[name]]
  for (model in names(glms)) {
    fit <- eval(bquote(svyglm(.(glms[[model]][[1]]), design, family = glms[[.(model)]][[2]], epsilon = 1e-12)))
    keep(name, model, coef(fit), SE(fit))
    if (model != "poisson" && !inherits(design, "twophase2")) {
      means <- svypredmeans(fit, ~g, predictat = factor(levels(d$g)))
      keep(name, paste(model, "margins"), coef(means), SE(means))
    }
  }
  for (model in names(coxes)) {
    fit <- eval(bquote(svycoxph(.(coxes[[model]][[1]]), design, method = .(coxes[[model]][[2]]))))
    keep(name, model, coef(fit), SE(fit))
  }
}
for (model in names(coxes)) {
  fit <- eval(bquote(coxph(.(coxes[[model]][[1]]), d, ties = .(coxes[[model]][[2]]), cluster = row)))
  keep("census", model, coef(fit), sqrt(diag(vcov(fit))))
  risks <- sapply(c(`-1` = -1, `1` = 1), function(value) {
    1 - mean(summary(survfit(fit, transform(d, z = value), se.fit = FALSE), times = 15)$surv)
  })
  keep("census", paste(model, "margins"), risks, NA)
}

wilms <- transform(nwtco, unfavourable = histol - 1, stage = factor(stage), age = age / 12)
design <- twophase(list(~seqno, ~seqno), list(NULL, ~ interaction(rel, instit)), subset = ~ I(in.subcohort | rel), data = wilms)
fit <- svyglm(rel ~ unfavourable + stage + age, design, family = quasibinomial(), epsilon = 1e-12)
keep("wilms", "binomial", coef(fit), SE(fit))
fit <- svycoxph(Surv(edrel, rel) ~ unfavourable + stage + age, design)
keep("wilms", "efron", coef(fit), SE(fit))
fit <- svycoxph(Surv(age, age + edrel / 365.25, rel) ~ unfavourable + stage, design)
keep("wilms", "entry", coef(fit), SE(fit))
write.csv(do.call(rbind, rows), "regressions_expected.csv", row.names = FALSE)
