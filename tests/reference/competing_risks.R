# Stores survival's answers for cause-specific Cox models in competing_risks.json.
# Run from this folder: Rscript competing_risks.R
#
# The rows are stored with the answers. They are from the serum free light chain cohort
# (Dispenzieri et al. 2012), `flchain` in survival, with three causes of death.
library(survival)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(2, nrow(cohort), by = 9), ]
d <- data.frame(
  cause = ifelse(cohort$death == 0, 0, match(cohort$chapter, c("Circulatory", "Neoplasms"), 3)),
  time = ceiling(cohort$futime / 365.25 * 16) / 16,  # ties within causes and between them
  age = cohort$age,
  male = as.integer(cohort$sex == "M"),
  kappa = cohort$kappa,
  year = cohort$sample.yr
)
new <- data.frame(age = c(55, 70, 88), male = c(0, 1, 1), kappa = c(1, 2.5, 6),
                  year = c(1996, 1998, 1995))
times <- c(1, 5, 10)

answer <- function(stratified, delayed) {
  d$state <- factor(d$cause, 0:3)
  d$id <- seq_len(nrow(d))
  outcome <- if (delayed) "Surv(age, age + time, state) ~ year" else "Surv(time, state) ~ age"
  formula <- as.formula(paste(outcome, "+ kappa +", if (stratified) "strata(male)" else "male"))
  fit <- coxph(formula, d, id = id, ties = "breslow", model = TRUE,
               control = coxph.control(eps = 1e-11, iter.max = 50))
  start <- if (delayed) 70 else 0
  states <- lapply(seq_len(nrow(new)), function(i) {
    row <- new[i, names(new) != "male" | !stratified]
    curve <- survfit(fit, newdata = row)
    stratum <- if (stratified) rep(0:1, curve$strata) else new$male[i]
    own <- rep_len(stratum == new$male[i], length(curve$time))
    pstate <- matrix(curve$pstate, ncol = 4)[own, ]
    at <- function(t) rbind(c(1, 0, 0, 0), pstate)[findInterval(t, curve$time[own]) + 1, ]
    # Condition on being event-free at `start`.
    sweep(at(start + times), 2, at(start) * c(0, 1, 1, 1)) / at(start)[1]
  })
  list(stratified = stratified, delayed = delayed, start = start,
       coef = t(matrix(coef(fit), ncol = 3)),
       standard_error = t(matrix(sqrt(diag(fit$var)), ncol = 3)),
       states = states)  # by row of `new`, time, and state: event-free, then the causes
}

grid <- expand.grid(stratified = c(FALSE, TRUE), delayed = c(FALSE, TRUE))
write_json(
  list(survival = as.character(packageVersion("survival")), rows = as.list(d), new = as.list(new),
       times = times, fits = Map(answer, grid$stratified, grid$delayed)),
  "competing_risks.json", digits = 12, auto_unbox = TRUE
)
