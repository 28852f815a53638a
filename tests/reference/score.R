# Stores the answers of riskRegression::Score in score.json.
# Run from this folder: Rscript score.R
#
# The data are the serum free light chain cohort, which scikit-survival ships too. The three risks
# are functions of its columns, so the order of the rows does not matter. Times are in days, with
# many ties between events and censorings. The first risk takes few distinct values.

library(survival)
library(prodlim)
library(riskRegression)

d <- flchain[flchain$futime > 0, ]
d$cause <- ifelse(d$death == 0, 0, ifelse(d$chapter == "Circulatory", 1, 2))
times <- c(1826, 3652, 4700)

age <- 0.09 * (d$age - 65)
male <- 0.3 * (d$sex == "M")
log_hazards <- list(age = age, sex = age + male, chains = age + male + 0.5 * log(d$kappa))

score <- function(formula, rate) {
  risks <- lapply(log_hazards, function(x) 1 - exp(-outer(exp(x), rate * times)))
  result <- Score(
    risks, formula, data = d, times = times, cause = 1, cens.model = "km",
    metrics = c("auc", "brier"), summary = "ipa", se.fit = TRUE
  )
  brier <- result$Brier$score[model != "Null model"]
  list(
    auc = result$AUC$score[, .(model, times, estimate = AUC, se)],
    brier_score = brier[, .(model, times, estimate = Brier, se)],
    scaled_brier_score = brier[, .(model, times, estimate = IPA)],
    auc_difference = result$AUC$contrasts[
      reference == "age", .(model, times, estimate = delta.AUC, se)
    ],
    brier_score_difference = result$Brier$contrasts[
      reference == "age", .(model, times, estimate = delta.Brier, se)
    ]
  )
}

answers <- list(
  riskRegression_version = as.character(packageVersion("riskRegression")),
  any = score(Hist(futime, death) ~ 1, 4e-5),
  competing = score(Hist(futime, cause) ~ 1, 1e-5)
)
jsonlite::write_json(
  answers, "score.json", auto_unbox = TRUE, digits = 14, pretty = TRUE, dataframe = "columns"
)
