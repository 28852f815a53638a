# Stores the answers of survival::concordance in concordance.json.
# Run from this folder: Rscript concordance.R
#
# The data are the serum free light chain cohort, which scikit-survival ships too. Weights and
# scores are functions of its columns, so the order of the rows does not matter.

library(survival)

d <- flchain
d$w <- ifelse(d$death == 1, 1 + d$age %% 2 / 2, 1 + d$sample.yr %% 4 + d$age %% 3 / 4)
d$years <- ceiling(d$futime / 365.25)
d$group <- as.numeric(d$flc.grp)
d$one <- 1
followed <- d[d$futime > 0, ]
followed$entry <- followed$age * 365
followed$exit <- followed$entry + followed$futime

index <- function(formula, data, weighted = TRUE, ...) {
  data$used <- if (weighted) data$w else data$one
  environment(formula) <- environment()
  unname(concordance(formula, data = data, weights = used, reverse = TRUE, ...)$concordance)
}

answers <- list(
  survival_version = as.character(packageVersion("survival")),
  plain = index(Surv(futime, death) ~ kappa, d, weighted = FALSE),
  weights = index(Surv(futime, death) ~ kappa, d),
  heavy_ties = index(Surv(years, death) ~ group, d),
  tau = index(Surv(years, death) ~ group, d, ymax = 5),
  strata = index(Surv(futime, death) ~ kappa + strata(sex), d),
  two_strata = index(Surv(years, death) ~ group + strata(sex, sample.yr), d),
  entry = index(Surv(entry, exit, death) ~ kappa, followed),
  entry_strata = index(Surv(entry, exit, death) ~ group + strata(sex), followed),
  entry_tied = index(Surv(age, age + years, death) ~ group + strata(sex), followed),
  entry_tau = index(Surv(age, age + years, death) ~ kappa, followed, ymax = 80),
  uno = index(Surv(futime, death) ~ kappa, d, weighted = FALSE, timewt = "n/G2"),
  uno_weights = index(Surv(futime, death) ~ kappa, d, timewt = "n/G2", ymax = 4000),
  uno_heavy_ties = index(Surv(years, death) ~ group, d, timewt = "n/G2", ymax = 12)
)
jsonlite::write_json(answers, "concordance.json", auto_unbox = TRUE, digits = 14, pretty = TRUE)
