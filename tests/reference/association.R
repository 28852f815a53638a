# Stores survival's answers for association tables in association.json.
# Run from this folder, after formulas.R, whose rows and sets it uses: Rscript association.R
library(survival)
library(jsonlite)

stored <- fromJSON("formulas.json")
d <- as.data.frame(stored$data)
d$old <- d$age >= 65
sets <- as.data.frame(stored$sets)
matched <- cbind(sets[c("set", "is_case")], d[sets$subject, ])
weighted <- d[d$weight > 0, ]
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 50)
wald <- function(L, b, V) {
  estimate <- L %*% b
  pchisq(drop(t(estimate) %*% solve(L %*% V %*% t(L), estimate)), nrow(L), lower.tail = FALSE)
}

# The rows of a table, from models with the exposure's main effect and its interaction.
table_of <- function(rows, is_case, learners, fit_to) {
  centred <- log(learners$kappa) - mean(log(learners$kappa))
  exposures <- list(
    "per_sd(log(kappa))" = log(rows$kappa) / sqrt(mean(centred^2)),
    "quantiles(kappa, 3)" = cut(rows$kappa, c(-Inf, quantile(learners$kappa, 1:2 / 3), Inf))
  )
  lapply(exposures, function(exposure) {
    rows$e <- exposure
    level <- if (is.factor(exposure)) as.integer(exposure) else rep(1, nrow(rows))
    k <- max(max(level) - 1, 1)
    parts <- list()
    for (adjust in c("1", "age + lambda")) {
      for (by in c("All", "sex", "old")) {
        rows$g <- if (by == "All") factor(rep(1, nrow(rows))) else factor(rows[[by]])
        fit <- fit_to(paste(if (by == "All") "e" else "e * g", "+", adjust), rows)
        own <- c(grep("^e[^:]*$", names(coef(fit))), grep(":", names(coef(fit))))
        b <- coef(fit)[own]
        V <- vcov(fit)[own, own, drop = FALSE]
        for (g in seq_len(nlevels(rows$g))) {
          L <- if (by == "All") diag(k) else cbind(diag(k), (g - 1) * diag(k))
          estimate <- drop(L %*% b)
          covariance <- L %*% V %*% t(L)
          error <- sqrt(diag(covariance))
          first <- if (k > 1) NA
          inside <- as.integer(rows$g) == g
          parts[[length(parts) + 1]] <- data.frame(
            n_cases = tabulate(level[inside & is_case]), n_controls = tabulate(level[inside & !is_case]),
            hazard_ratio = exp(c(if (k > 1) 0, estimate)),
            lower = exp(c(first, estimate - qnorm(0.975) * error)),
            upper = exp(c(first, estimate + qnorm(0.975) * error)),
            p_value = c(first, 2 * pnorm(-abs(estimate / error))),
            p_trend = if (k > 1) wald(solve(covariance, 1:k) %*% L, b, V) else NA,
            p_interaction = if (by == "All") NA else wald(cbind(0 * diag(k), diag(k)), b, V)
          )
        }
      }
    }
    do.call(rbind, parts)
  })
}

answers <- list(
  weighted = table_of(
    weighted, weighted$event == 1, weighted[rep(seq_len(nrow(weighted)), weighted$weight), ],
    function(terms, rows) {
      coxph(as.formula(paste("Surv(days, event) ~", terms)), rows,
        weights = weight, ties = "breslow", robust = TRUE, control = tight
      )
    }
  ),
  conditional = table_of(
    matched, matched$is_case == 1, matched[!duplicated(matched$subject) & matched$event == 0, ],
    function(terms, rows) {
      clogit(as.formula(paste("is_case ~ strata(set) +", terms)), rows, control = tight)
    }
  )
)
write_json(answers, "association.json", digits = I(12), dataframe = "columns", na = "null")
