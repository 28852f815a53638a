# Stores survival's answers for splines, quartiles, joint tests and contrasts in formulas.json.
# Run from this folder: Rscript formulas.R
#
# The rows are from the serum free light chain cohort (Dispenzieri et al. 2012), `flchain` in
# survival, and are stored with the answers. Knots and limits are computed here, not copied.
library(survival)
library(splines)
library(jsonlite)

set.seed(1)
cohort <- flchain[flchain$futime > 0, ]
cohort <- cohort[seq(3, nrow(cohort), by = 8), ]
d <- data.frame(
  event = cohort$death, days = cohort$futime, age = cohort$age, sex = as.character(cohort$sex),
  kappa = cohort$kappa, lambda = cohort$lambda,
  period = as.character(cut(cohort$sample.yr, c(0, 1995, 1997, Inf), c("early", "mid", "later")))
)
d$age_in <- d$age
d$age_out <- d$age + ceiling(d$days / 365.25 * 64) / 64

# All cases and a third of the others; and two controls of each case's sex.
weighted <- d[d$event == 1 | runif(nrow(d)) < 1 / 3, ]
weighted$weight <- ifelse(weighted$event == 1, 1, 3)
sets <- do.call(rbind, lapply(which(d$event == 1), function(i) {
  pool <- setdiff(which(d$days >= d$days[i] & d$sex == d$sex[i]), i)
  data.frame(set = i, subject = c(i, pool[sample.int(length(pool), 2)]), is_case = c(1, 0, 0))
}))
matched <- cbind(sets, d[sets$subject, ])

people <- data.frame(
  kappa = c(1.2, 0.05, 0.7, 2.5, 15), lambda = c(1.5, 0.4, 1.1, 1.9, 9),
  age = c(60, 52, 65, 80, 97), sex = "M", period = c("mid", "early", "later", "mid", "early")
)

wald <- function(b, V) list(statistic = drop(b %*% solve(V, b)), df = length(b))

# `learners` are the people from whom the knots, limits and SD are taken.
answer <- function(fit_to, learners, extra, interaction) {
  knots <- unname(quantile(learners$kappa, c(0.05, 0.35, 0.65, 0.95)))
  limits <- unname(quantile(learners$lambda, 1:3 / 4))
  basis <- function(x) ns(x, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])
  columns <- function(rows) {
    age <- (rows$age - mean(learners$age)) / sqrt(mean((learners$age - mean(learners$age))^2))
    group <- cut(rows$lambda, c(-Inf, limits, Inf), labels = FALSE)
    parts <- list(
      "spline(kappa)" = basis(rows$kappa),
      "quantiles(lambda)" = outer(group, 2:4, "==") + 0,
      "period" = outer(rows$period, c("later", "mid"), "==") + 0
    )
    if (extra) parts[["per_sd(age)"]] <- cbind(age)
    if (interaction) parts[["spline(kappa):sex"]] <- basis(rows$kappa) * (rows$sex == "M")
    structure(do.call(cbind, parts), term = rep(names(parts), sapply(parts, ncol)))
  }
  fit <- fit_to(columns)
  b <- unname(coef(fit))
  V <- unname(vcov(fit))
  term <- attr(columns(people), "term")
  tests <- lapply(setNames(nm = unique(term)), function(t) {
    wald(b[term == t], V[term == t, term == t, drop = FALSE])
  })

  # A curve is straight if its slope is the same between all the knots.
  s <- term == "spline(kappa)"
  bends <- diff(diff(basis(knots)) / diff(knots))
  tests[["spline(kappa): non-linear"]] <- wald(drop(bends %*% b[s]), bends %*% V[s, s] %*% t(bends))
  q <- term == "quantiles(lambda)"
  slope <- solve(V[q, q], 1:3)
  tests[["quantiles(lambda): trend"]] <- wald(sum(slope * b[q]), slope %*% V[q, q] %*% slope)

  change <- sweep(columns(people), 2, columns(people)[1, ])
  margin <- qnorm(0.975) * sqrt(rowSums((change %*% V) * change))
  log_ratio <- drop(change %*% b)
  list(
    tests = tests,
    quartiles = list(coefficient = b[q], standard_error = sqrt(diag(V)[q])),
    contrasts = list(
      hazard_ratio = exp(log_ratio), lower = exp(log_ratio - margin), upper = exp(log_ratio + margin)
    )
  )
}

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 50)
represented <- weighted[rep(seq_len(nrow(weighted)), weighted$weight), ]
answers <- list(
  weighted = answer(function(columns) {
    coxph(Surv(days, event) ~ columns(weighted), weighted,
      weights = weight, ties = "breslow", robust = TRUE, control = tight
    )
  }, represented, TRUE, FALSE),
  stratified_on_age_scale = answer(function(columns) {
    coxph(Surv(age_in, age_out, event) ~ columns(weighted) + strata(sex), weighted,
      weights = weight, ties = "efron", robust = TRUE, id = seq_along(weight), control = tight
    )
  }, represented, FALSE, TRUE),
  conditional = answer(function(columns) {
    clogit(is_case ~ columns(matched) + strata(set), matched, control = tight)
  }, matched[!duplicated(matched$subject) & matched$event == 0, ], TRUE, TRUE)
)

d$subject <- seq_len(nrow(d))
d$weight <- 0
d[rownames(weighted), "weight"] <- weighted$weight
rownames(sets) <- NULL
stored <- list(data = d, sets = sets, people = people, answers = answers)
write_json(stored, "formulas.json", digits = NA, dataframe = "columns", auto_unbox = TRUE)
