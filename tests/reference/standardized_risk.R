# Stores riskRegression's standardised risks in standardized_risk.json.
# Run from this folder: Rscript standardized_risk.R
#
# The rows are stored with the answers. They are from the serum free light chain cohort
# (Dispenzieri et al. 2012), `flchain` in survival. Cause 1 is circulatory death, and 2 any other.
library(survival)
library(prodlim)
library(riskRegression)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(1, nrow(cohort), by = 4), ]
d <- data.frame(
  cause = ifelse(cohort$death == 0, 0, ifelse(cohort$chapter == "Circulatory", 1, 2)),
  days = cohort$futime,
  age = cohort$age,
  sex = cohort$sex,
  chains = cut(cohort$flc.grp, c(0, 4, 8, 10), c("low", "middle", "high"))
)
times <- c(2, 5, 10) * 365.25

answer <- function(fit, ...) {
  result <- ate(fit, data = d, treatment = "chains", times = times, verbose = FALSE, ...)
  against_low <- function(table) {
    rows <- as.data.frame(table)[table$A == "low", ]
    data.frame(time = rows$time, chains = rows$B, estimate = rows$estimate, se = rows$se)
  }
  mean <- as.data.frame(result$meanRisk)
  list(
    risk = data.frame(time = mean$time, chains = mean$treatment, estimate = mean$estimate,
                      se = mean$se),
    difference = against_low(result$diffRisk),
    ratio = against_low(result$ratioRisk)
  )
}

one <- coxph(Surv(days, cause == 1) ~ chains + age + sex, d, ties = "breslow", x = TRUE, y = TRUE)
two <- CSC(Hist(days, cause) ~ chains + age + sex, d, ties = "breslow")
write_json(
  list(
    version = as.character(packageVersion("riskRegression")),
    data = d,
    one_cause = answer(one),
    two_causes = answer(two, cause = 1)
  ),
  "standardized_risk.json", dataframe = "columns", digits = 10, auto_unbox = TRUE
)
