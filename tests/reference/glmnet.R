# Weighted Cox paths from glmnet, with delayed entry, strata and unpenalised columns.
# Writes glmnet.json.
library(glmnet)
library(survival)
library(jsonlite)
set.seed(1)
n <- 200
p <- 20
x <- round(sweep(matrix(rnorm(n * p), n) + rnorm(n), 2, 2^(seq_len(p) %% 4), "*"), 2)
entry <- round(runif(n), 4)
wait <- rexp(n, 0.1 * exp(scale(x[, 1:5]) %*% c(0.5, -0.4, 0.4, 0.3, -0.3)))
event <- wait < 6
time <- entry + round(pmin(wait, 6), 5) + 1e-6
weight <- ifelse(event, 1, sample(2:9, n, TRUE))
site <- sample(1:3, n, TRUE)
lambda <- 0.06 * 0.6^(0:7)

glmnet.control(epsnr = 1e-12, mxitnr = 1000)
path <- function(y, alpha, unpenalized = integer()) {
  factor <- replace(rep(1, p), unpenalized, 0)
  # glmnet rescales the penalty factors to a mean of 1, which this undoes.
  fit <- glmnet(x, y, "cox", weights = weight, alpha = alpha, lambda = lambda * mean(factor),
                penalty.factor = factor, thresh = 1e-20, maxit = 1e7)
  t(as.matrix(fit$beta))
}
write_json(list(
  x = x, entry = entry, time = time, event = event, weight = weight, site = site, alphas = lambda,
  lasso = path(Surv(time, event), 1),
  ridge = path(Surv(time, event), 0, 1:2),
  stratified = path(stratifySurv(Surv(entry, time, event), site), 0.5, 1:2)
), "glmnet.json", digits = 10)
