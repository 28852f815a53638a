# R's side of peers.py. It prints its versions, and then answers each task named on standard input
# with one line: the processor seconds of a call, and the numbers that the call gave.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))
at_least <- as.numeric(arguments[2])
cohort <- read("cohort")
rows <- read("sample")
sets <- read("sets")
covariates <- setdiff(names(cohort), c("time", "event"))
cox_formula <- reformulate(covariates, quote(Surv(time, event)))
set_formula <- reformulate(c(setdiff(covariates, "sex"), "strata(set)"), "is_case")

tasks <- list(
  ccwc = list(
    function() Epi::ccwc(
      exit = time, fail = event, controls = 2, match = sex, data = cohort, silent = TRUE
    ),
    function(drawn) c(sum(drawn$Fail), nrow(drawn), sum(drawn$Map[drawn$Fail == 1] - 1))
  ),
  coxph = list(
    function() coxph(cox_formula, rows, weights = weight, ties = "breslow", robust = TRUE),
    function(fit) c(coef(fit), sqrt(diag(vcov(fit))))
  ),
  clogit = list(function() clogit(set_formula, sets), coef),
  scan = list(
    function() vapply(grep("^marker", names(sets), value = TRUE), function(name) {
      fit <- clogit(update(set_formula, paste("~ . +", name)), sets)
      c(coef(fit)[name], sqrt(vcov(fit)[name, name]))
    }, numeric(2)),
    c
  ),
  concordance = list(
    function() concordance(Surv(time, event) ~ risk, rows, weights = weight, reverse = TRUE),
    function(fit) fit$concordance
  ),
  concordancefit = list(
    function() concordancefit(
      Surv(rows$time, rows$event), rows$risk, weights = rows$weight, reverse = TRUE, std.err = FALSE
    ),
    function(fit) fit$concordance
  )
)

cpu <- function() sum(proc.time()[c("user.self", "sys.self")])
packages <- Filter(function(p) requireNamespace(p, quietly = TRUE), c("survival", "Epi"))
versions <- vapply(packages, function(p) packageDescription(p)$Version, "")
cat("R ", format(getRversion()), " with ", paste(packages, versions, collapse = " and "), "\n", sep = "")
input <- file("stdin", "r")
while (length(name <- readLines(input, 1))) {
  if (name == "ccwc" && !"Epi" %in% packages) {
    cat("missing: R's package Epi is not installed\n")
    next
  }
  calls <- 0
  start <- cpu()
  while (calls == 0 || cpu() - start < at_least) {
    result <- tasks[[name]][[1]]()
    calls <- calls + 1
  }
  cat(sprintf("%.17g", c((cpu() - start) / calls, tasks[[name]][[2]](result))), "\n")
}
