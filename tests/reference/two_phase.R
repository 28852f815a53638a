# Stores survey's answers for a two-phase sample in two_phase.json.
# Run from this folder: Rscript two_phase.R
#
# The cohort is the serum free light chain study (Dispenzieri et al. 2012), `flchain` in survival,
# followed to death from circulatory disease. Its follow-up and cells are stored with the answers.
library(survey)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
d <- data.frame(
  id = seq_len(nrow(cohort)),
  event = as.integer(cohort$chapter %in% "Circulatory"),
  time = cohort$futime,
  male = as.integer(cohort$sex == "M"),
  old = as.integer(cohort$age >= 70),
  age = cohort$age,
  log_kappa = round(log(cohort$kappa), 4)
)
# Three in five cases, and as many others from each stratum of age and sex.
set.seed(1)
d$measured <- FALSE
for (rows in split(d$id, list(d$male, d$old))) {
  cases <- rows[d$event[rows] == 1]
  n <- ceiling(0.6 * length(cases))
  d$measured[c(sample(cases, n), sample(setdiff(rows, cases), n))] <- TRUE
}
design <- twophase(id = list(~id, ~id), strata = list(NULL, ~interaction(male, old, event)),
                   subset = ~measured, data = d, method = "approx")
fit <- svycoxph(Surv(time, event) ~ age + male + log_kappa, design = design, method = "breslow")
mean_kappa <- svymean(~log_kappa, design)

write_json(list(survey = as.character(packageVersion("survey")),
                cohort = d[c("event", "time", "male", "old")],
                sample = cbind(d[d$measured, c("id", "age", "log_kappa")],
                               weight = unname(weights(design))),
                coef = unname(coef(fit)), covariance = unname(matrix(vcov(fit), 3)),
                mean = unname(coef(mean_kappa)), mean_se = as.vector(SE(mean_kappa))),
           "two_phase.json", dataframe = "columns", auto_unbox = TRUE, digits = NA)
