# Stores survival's answers for index-date covariates, counter-matching and the test of
# proportional hazards in matched_sets.json. Run from this folder: Rscript matched_sets.R
#
# The cohort is simulated, with delayed entry, tied times and a drug that people start on the way.
library(survival)
library(Epi)
library(jsonlite)

set.seed(3)
n <- 700
d <- data.frame(
  id = seq_len(n), male = rbinom(n, 1, 0.5), marker = round(rlnorm(n, 0, 0.6), 3),
  smoking = sample(c("a", "b", "c"), n, TRUE), started = round(runif(n, 0, 14), 2),
  entry = round(runif(n, 0, 3), 1) + 0.01
)
d$proxy <- as.integer(log(d$marker) + rnorm(n, 0, 0.4) > 0.4)
failure <- rexp(n, 0.015 * exp(0.4 * d$marker + 0.4 * d$male + 0.3 * (d$smoking == "c")))
stay <- pmin(failure, runif(n, 2, 12))
d$exit <- round(ceiling((d$entry + stay) * 10) / 10, 1)
d$event <- as.integer(failure == stay)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)

with_values <- function(sets) {
  rows <- cbind(sets, d[sets$subject, c("marker", "smoking", "proxy", "started")])
  rows$years <- pmax(rows$time - 1 - rows$started, 0)  # of use, lagged by one year
  rows
}
answer <- function(fit, sets) {
  list(sets = sets, coef = unname(coef(fit)), covariance = unname(fit$var),
       log_likelihood = fit$loglik[2])
}

# Index-date covariates, in sets that tied cases share.
drawn <- suppressWarnings(ccwc(entry = entry, exit = exit, fail = event, controls = 3,
                               match = list(male), data = d, silent = TRUE))
sets <- data.frame(set = drawn$Set, subject = drawn$Map, is_case = drawn$Fail, time = drawn$Time)
rows <- with_values(sets)
fit <- clogit(is_case ~ years + marker + strata(set), rows, method = "exact", control = tight)
index_dates <- answer(fit, sets)

# The score test of adding each covariate's product with log(time), and of adding both.
rows$g <- log(rows$time)
score_test <- function(added) {
  formula <- reformulate(c("years", "marker", added, "strata(set)"), "is_case")
  suppressWarnings(clogit(formula, rows, method = "exact", init = c(coef(fit), 0 * seq_along(added)),
                          iter.max = 0))$score
}
products <- c("I(years * g)", "I(marker * g)")
index_dates$proportional_hazards <- unname(c(sapply(products, score_test), score_test(products)))

# Counter-matching: two from each level of the proxy, within sex.
counter <- do.call(rbind, lapply(which(d$event == 1), function(i) {
  at_risk <- d$entry < d$exit[i] & d$exit >= d$exit[i] & d$male == d$male[i]
  do.call(rbind, lapply(0:1, function(level) {
    own <- i[d$proxy[i] == level]
    pool <- setdiff(which(at_risk & d$proxy == level), i)
    members <- c(own, pool[sample.int(length(pool), min(2 - length(own), length(pool)))])
    if (!length(members)) return(NULL)
    data.frame(set = i, subject = members, is_case = as.integer(members == i), time = d$exit[i],
               offset = log((length(pool) + length(own)) / length(members)))
  }))
}))
fit <- clogit(is_case ~ years + marker + proxy + offset(offset) + strata(set),
              with_values(counter), method = "breslow", control = tight)
counter_matched <- answer(fit, counter)

# cox.zph is right for an unweighted cohort.
zph <- lapply(c(breslow = "breslow", efron = "efron"), function(ties) {
  fit <- coxph(Surv(entry, exit, event) ~ marker + smoking + strata(male), d, ties = ties,
               control = tight)
  lapply(c(km = "km", rank = "rank", identity = "identity", log = "log"), function(transform) {
    unname(cox.zph(fit, transform = transform)$table[, "chisq"])
  })
})
fit <- coxph(Surv(entry, exit, event) ~ marker + male, d, ties = "breslow", control = tight)
checked <- cox.zph(fit, transform = "identity")
scaled_residuals <- unname(checked$y[order(checked$time, checked$y[, 1]), ])

# With sampling weights it is not, so the robust score test is built from score residuals.
d$weight <- ifelse(d$event == 1, 1, 1 + d$id %% 4)
fit <- coxph(Surv(entry, exit, event) ~ marker + male, d, weights = weight, ties = "breslow",
             control = tight)
long <- survSplit(Surv(entry, exit, event) ~ ., d, cut = unique(d$exit[d$event == 1]))
extended <- coxph(Surv(entry, exit, event) ~ marker + male + I(marker * exit) + I(male * exit), long,
                  weights = weight, ties = "breslow", init = c(coef(fit), 0, 0), iter.max = 0,
                  robust = FALSE)
information <- solve(extended$var)
scores <- rowsum(residuals(extended, "score", weighted = TRUE), long$id)
efficient <- scores[, 3:4] - scores[, 1:2] %*% solve(information[1:2, 1:2], information[1:2, 3:4])
u <- colSums(efficient)
weighted <- unname(c(u^2 / colSums(efficient^2), u %*% solve(crossprod(efficient), u)))

write_json(list(survival = as.character(packageVersion("survival")), data = d,
                index_dates = index_dates, counter_matched = counter_matched, zph = zph,
                scaled_residuals = scaled_residuals, weighted = weighted),
           "matched_sets.json", dataframe = "columns", auto_unbox = TRUE, digits = NA)
