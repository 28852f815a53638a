# Score tests, offsets and a caliper in survival's coxph and clogit. Writes score_tests.json.
library(survival)
library(jsonlite)
set.seed(1)
n <- 500
d <- data.frame(x = round(rnorm(n), 3), z = round(rexp(n), 3), age = round(runif(n, 50, 70), 1),
                g = sample(c("a", "b", "c"), n, TRUE), site = sample(0:2, n, TRUE),
                w = sample(1:4, n, TRUE), entry = round(runif(n, 0, 2), 4))
wait <- rexp(n, 0.03 * exp(0.4 * d$x + 0.3 * d$z + 0.3 * (d$g == "b") + 0.03 * (d$age - 60)))
d$event <- wait < 6
d$time <- d$entry + round(pmin(wait, 6), 6) + 1e-6
d$known <- 0.3 * d$z

# The robust score test of g: the score residuals at the fit without it, projected and squared.
null <- coxph(Surv(entry, time, event) ~ x + offset(known) + strata(site), d, weights = w,
              ties = "breslow", robust = TRUE, id = seq_len(n))
at_null <- coxph(Surv(entry, time, event) ~ x + g + offset(known) + strata(site), d, weights = w,
                 ties = "breslow", init = c(coef(null), 0, 0), iter.max = 0, robust = FALSE)
u <- residuals(at_null, "score") * d$w
information <- solve(at_null$var)
u <- u[, 2:3] - u[, 1] %o% (information[1, 2:3] / information[1, 1])
weighted <- list(coef = coef(null), se = sqrt(diag(null$var)),
                 score = drop(colSums(u) %*% solve(crossprod(u), colSums(u))))

# Three controls for each case, within five years of age.
sets <- do.call(rbind, lapply(which(d$event), function(i) {
  pool <- setdiff(which(d$entry < d$time[i] & d$time >= d$time[i] & abs(d$age - d$age[i]) <= 5), i)
  chosen <- pool[sample.int(length(pool), min(3, length(pool)))]
  data.frame(set = i, subject = c(i, chosen) - 1, is_case = c(TRUE, rep(FALSE, length(chosen))))
}))
m <- cbind(sets, d[sets$subject + 1, ])
null <- clogit(is_case ~ x * age + offset(known) + strata(set), m)
at_null <- clogit(is_case ~ x * age + g + offset(known) + strata(set), m, iter.max = 0,
                  init = c(coef(null)[1:2], 0, 0, coef(null)[3]))
conditional <- list(coef = coef(null), se = sqrt(diag(null$var)), score = at_null$score)

write_json(list(cohort = d, sets = sets, weighted = weighted, conditional = conditional),
           "score_tests.json", dataframe = "columns", digits = NA, auto_unbox = TRUE)
