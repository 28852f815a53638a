# Stores a table that Epi::ccwc drew, as it stands, and R's answers for it in ccwc.json.
# Run from this folder: Rscript ccwc.R
#
# The rows are from the serum free light chain cohort (Dispenzieri et al. 2012), `flchain` in
# survival. Ages in whole years make many people enter at a case's very time, and fine matching
# leaves some events with no eligible control.
library(survival)
library(Epi)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(3, nrow(cohort), by = 16), ]
d <- data.frame(
  entry = cohort$age,
  exit = cohort$age + ceiling(cohort$futime / 365.25),
  event = cohort$death,
  male = as.integer(cohort$sex == "M"),
  year = cohort$sample.yr,
  kappa = cohort$kappa
)
set.seed(1)
sets <- suppressWarnings(ccwc(entry = entry, exit = exit, fail = event, controls = 2,
                              match = list(male, year), data = d, silent = TRUE))
sets <- sets[c("Set", "Map", "Fail")]

# Each person's chance of never being a control, by the rule that ccwc follows.
missed <- rep(1, nrow(d))
for (members in split(sets, sets$Set)) {
  cases <- members$Map[members$Fail == 1]
  case <- d[cases[1], ]
  pool <- setdiff(which(d$male == case$male & d$year == case$year &
                          d$entry <= case$exit & d$exit >= case$exit), cases)
  missed[pool] <- missed[pool] * (1 - sum(members$Fail == 0) / length(pool))
}

precise <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)
conditional <- clogit(Fail ~ kappa + strata(Set), cbind(sets, d[sets$Map, ]), control = precise)
write_json(list(data = d, sets = sets, control_probability = 1 - missed,
                clogit = unname(coef(conditional))),
           "ccwc.json", dataframe = "columns", auto_unbox = TRUE, digits = NA)
