# Stores survival's answers for the weighted Cox model in coxph.json.
# Run from this folder: Rscript coxph.R
#
# The rows are stored with the answers, so nothing depends on another copy's row order. They are
# from the serum free light chain cohort (Dispenzieri et al. 2012), `flchain` in survival.
library(survival)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(3, nrow(cohort), by = 13), ]
n <- nrow(cohort)
d <- data.frame(
  event = cohort$death,
  time = ceiling(cohort$futime / 91.3125) / 4,  # whole quarters of a year, for many ties
  age = cohort$age,
  male = as.integer(cohort$sex == "M"),
  kappa = cohort$kappa,
  lambda = cohort$lambda,
  year = cohort$sample.yr,
  weight = ifelse(cohort$death == 1, 1 + seq_len(n) %% 3 / 2, 1 + seq_len(n) %% 7 * 0.75),
  person = (seq_len(n) + 1) %/% 2
)
new <- data.frame(male = c(0, 1, 1), kappa = c(1, 2.5, 0.6), lambda = c(1.5, 2, 3.1),
                  year = c(1996, 1998, 2001))

answer <- function(ties, weighted, stratified, delayed, clustered = FALSE) {
  outcome <- if (delayed) "Surv(age, age + time, event)" else "Surv(time, event)"
  sex <- if (stratified) "strata(male)" else "male"
  formula <- as.formula(paste(outcome, "~ kappa + lambda + year +", sex))
  d$w <- if (weighted) d$weight else rep(1, n)
  d$unit <- if (clustered) d$person else seq_len(n)
  control <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)
  fit <- coxph(formula, d, weights = w, cluster = unit, ties = ties, control = control,
               model = TRUE)
  start <- if (delayed) 70 else 0
  times <- c(1, 5, 10)
  hazard <- t(sapply(seq_len(nrow(new)), function(i) {
    curve <- survfit(fit, newdata = new[i, ], se.fit = FALSE)
    at <- stepfun(curve$time, c(0, curve$cumhaz))
    at(start + times) - at(start)
  }))
  baseline <- basehaz(fit, centered = FALSE)
  list(ties = ties, weighted = weighted, stratified = stratified, delayed = delayed,
       clustered = clustered, coef = as.list(coef(fit)), covariance = unname(fit$var),
       start = start, times = times, risk = 1 - exp(-hazard),
       baseline = list(time = baseline$time, hazard = signif(baseline$hazard, 10),
                       male = if (stratified) as.integer(baseline$strata) - 1 else 0))
}

grid <- expand.grid(ties = c("breslow", "efron"), weighted = TRUE, stratified = c(FALSE, TRUE),
                    delayed = c(FALSE, TRUE), stringsAsFactors = FALSE)
fits <- c(unname(do.call(Map, c(answer, grid))),
          list(answer("efron", FALSE, FALSE, FALSE), answer("efron", TRUE, TRUE, TRUE, TRUE)))
write_json(list(survival = as.character(packageVersion("survival")), data = d, new = new,
                fits = fits),
           "coxph.json", dataframe = "columns", auto_unbox = TRUE, digits = NA)
