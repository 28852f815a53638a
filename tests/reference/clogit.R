# Stores survival's answers for conditional logistic regression in clogit.json.
# Run from this folder: Rscript clogit.R
#
# The rows and the sets are stored with the answers. The rows are from the serum free light chain
# cohort (Dispenzieri et al. 2012), `flchain` in survival, and the sets are as Epi::ccwc writes
# them: cases tied in time and stratum share a set.
library(survival)
library(Epi)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(2, nrow(cohort), by = 9), ]
d <- data.frame(
  event = cohort$death,
  days = cohort$futime,
  years = ceiling(cohort$futime / 182.625) / 2,  # half years, for many ties
  age = cohort$age,
  male = as.integer(cohort$sex == "M"),
  kappa = cohort$kappa,
  lambda = cohort$lambda,
  year = cohort$sample.yr
)
# A little early, because ccwc also draws people who enter at the case's very time.
d$age_in <- d$age - 0.125
d$age_out <- d$age + d$years

answer <- function(entry, exit, matched, n_controls, covariates) {
  set.seed(1)
  d$t0 <- if (is.null(entry)) 0 else d[[entry]]
  d$t1 <- d[[exit]]
  sets <- suppressWarnings(if (matched) {
    ccwc(entry = t0, exit = t1, fail = event, controls = n_controls, match = list(male), data = d,
         silent = TRUE)
  } else {
    ccwc(entry = t0, exit = t1, fail = event, controls = n_controls, data = d, silent = TRUE)
  })
  sets <- sets[c("Set", "Map", "Fail")]
  formula <- reformulate(c(covariates, "strata(Set)"), "Fail")
  fit <- clogit(formula, cbind(sets, d[sets$Map, ]), method = "exact",
                control = coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50))
  list(entry = entry, exit = exit, matched = matched, sets = sets,
       most_cases = max(tapply(sets$Fail, sets$Set, sum)),
       coef = as.list(coef(fit)), covariance = unname(fit$var))
}

markers <- c("kappa", "lambda", "year")
fits <- list(
  few_ties = answer(NULL, "days", FALSE, 1, c(markers, "age", "male")),
  tied_and_matched = answer(NULL, "years", TRUE, 2, c(markers, "age")),
  delayed_entry = answer("age_in", "age_out", TRUE, 3, markers)
)
write_json(list(survival = as.character(packageVersion("survival")), data = d, fits = fits),
           "clogit.json", dataframe = "columns", auto_unbox = TRUE, digits = NA, null = "null")
