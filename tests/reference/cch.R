# Stores survival's answers for the five case-cohort methods in cch.json.
# Run from this folder: Rscript cch.R
#
# The sampled rows are stored with the answers. They are from the serum free light chain cohort
# (Dispenzieri et al. 2012), `flchain` in survival, followed to death from circulatory disease.
library(survival)
library(jsonlite)

cohort <- flchain[flchain$futime > 0, ]
n <- nrow(cohort)
d <- data.frame(
  id = seq_len(n),
  event = as.integer(cohort$chapter %in% "Circulatory"),
  # A fraction of a day breaks the ties, which `cch` handles differently under each method.
  time = round(cohort$futime + seq_len(n) / (n + 1), 4),
  age = cohort$age,
  male = as.integer(cohort$sex == "M"),
  log_kappa = round(log(cohort$kappa), 4),
  old = as.integer(cohort$age >= 70)
)
set.seed(1)
d$in_subcohort <- d$id %in% sample(n, 1500)
sizes <- table(d$old + 1)
d <- d[d$in_subcohort | d$event == 1, ]

answer <- function(method) {
  stratified <- method %in% c("I.Borgan", "II.Borgan")
  arguments <- list(Surv(time, event) ~ age + male + log_kappa, data = d, subcoh = d$in_subcohort,
                    id = d$id, cohort.size = if (stratified) sizes else n, method = method)
  if (stratified) arguments$stratum <- d$old + 1
  if (method == "LinYing") arguments$robust <- TRUE
  do.call(cch, arguments)
}

methods <- c("Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan")
fits <- sapply(methods, answer, simplify = FALSE)
# Only LinYing offers a sandwich for the cohort's share of the variance. The others take it from the
# information, which is too small for a model that is not exactly right, so all get LinYing's.
of_cohort <- fits$LinYing$var - fits$LinYing$phase2var
fits <- lapply(fits, function(fit) {
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(of_cohort + fit$phase2var))))
})
write_json(list(survival = as.character(packageVersion("survival")), data = d,
                sizes = as.vector(sizes), fits = fits),
           "cch.json", dataframe = "columns", auto_unbox = TRUE, digits = NA)
