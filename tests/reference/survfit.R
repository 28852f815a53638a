# Stores survival's weighted Kaplan-Meier and Aalen-Johansen curves in survfit.json.
# Run from this folder: Rscript survfit.R
#
# The rows are stored with the answers. They are from the serum free light chain cohort
# (Dispenzieri et al. 2012), `flchain` in survival, with made-up weights.
library(survival)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(3, nrow(cohort), by = 16), ]
d <- data.frame(
  cause = ifelse(cohort$death == 0, 0, ifelse(cohort$chapter %in% "Circulatory", 1, 2)),
  time = ceiling(cohort$futime / 365.25 * 16) / 16,  # ties within causes and between them
  age = cohort$age,
  male = as.integer(cohort$sex == "M")
)
d$weight <- ifelse(d$cause == 1, 1, 1 + seq_len(nrow(d)) %% 7 / 2)
times <- c(2, 5, 10, 12.5)

answer <- function(competing, start, male) {
  rows <- d[d$male == male, ]
  rows$entry <- if (start) pmax(rows$age, start) else 0
  rows$exit <- rows$time + if (start) rows$age else 0
  rows <- rows[rows$exit > start, ]
  rows$id <- seq_len(nrow(rows))
  rows$state <- if (competing) factor(rows$cause, 0:2) else rows$cause > 0
  fit <- survfit(Surv(entry, exit, state) ~ 1, rows, weights = weight, id = id, robust = TRUE,
                 conf.type = "log-log")
  at <- summary(fit, times = start + times)
  curve <- if (competing) {
    list(risk = at$pstate[, 2], standard_error = at$std.err[, 2])
  } else {
    list(risk = 1 - at$surv, lower = 1 - at$upper, upper = 1 - at$lower)
  }
  followed <- sapply(start + times, function(t) sum(rows$weight[rows$entry < t & t <= rows$exit]))
  c(list(competing = competing, start = start, male = male, n_at_risk = followed), curve)
}

grid <- expand.grid(competing = c(FALSE, TRUE), start = c(0, 70), male = 0:1)
write_json(
  list(survival = as.character(packageVersion("survival")), rows = as.list(d), times = times,
       curves = Map(answer, grid$competing, grid$start, grid$male)),
  "survfit.json", digits = 12, auto_unbox = TRUE
)
