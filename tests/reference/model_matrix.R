# Stores R's model matrices for written and random formulas in model_matrix.json.
# Run from this folder: Rscript model_matrix.R
#
# The table is simulated. Codings may differ where the model does not, so a matrix is stored by what
# it spans with a constant: its rank, and the projection of a fixed vector on it. That is also
# stored for new rows, some of them outside the range of the first.
library(splines)
library(jsonlite)

set.seed(1)
rows <- function(n, spread) {
  data.frame(
    x = round(rnorm(n, sd = spread), 3), z = round(rexp(n) * spread + 0.1, 3),
    alk.phos = round(runif(n, 1, 9), 2), stage = sample(1:4, n, TRUE), male = sample(0:1, n, TRUE),
    g = sample(c("a", "b", "c"), n, TRUE), h = sample(c("u", "v"), n, TRUE),
    smoker = sample(c("no", "yes"), n, TRUE), old = sample(c(FALSE, TRUE), n, TRUE)
  )
}
d <- rows(150, 1)
new <- rows(6, 3)
probe <- round(rnorm(nrow(d)), 3)

written <- c(
  "smoker / x", "old / x", "male / x", "x:smoker", "x:old", "x:I(z > 1)", "x:(z > 1)",
  "smoker:old", "g:h", "g:h + x", "g + g:h", "h %in% g", "x %in% g", "g + x %in% g",
  "(x + z) %in% g", "x %in% (g + h)", "g / (x + z)", "(g + h) / x", "g / h / x", "g * h / x",
  "g / x * h", "x:z %in% g", "x * z %in% g", "(x + z + g)^2", "(x + z + g)^3 - x:z:g",
  "(x + g)^2:h", "x * g - x", "x * g - g", "g * h - g:h", "x + z - z + g", "x - x + x",
  "x * g - g:x", "x + z + g - (x + z)", ".", ". - g - stage", ". + log(z)", "(. - g - h - old)^2 - male",
  ". - x + x:g", "0 + g", "g - 1", "-1 + g:x", "x + 0", "x + -1", "~ x + + z", "g:x + h:x",
  "x:z + x:g", "g:x + g:h", "x + offset(z)", "offset(log(z)) + g + offset(2 * x)",
  "I(stage > 2 & old)", "I(stage > 2 & z < 1 | x > 1)", "I(x > 0 | stage == 1 & male)",
  "I(!old)", "I(!stage > 2)", "I(!old & x > 0)", "I(!g %in% c('a', 'b'))", "I(stage & male)",
  "I(x^2)", "I(-x^2 + x)", "I(2^-x)", "I(z^2^0.5)", "I(x * 2^z)", "I(x + z^2 > 1)",
  "I((x > 0) + (z > 1))", "I(old + male)", "I(old * x)", "I(x * (g == 'a'))", "I(old == TRUE)",
  "I(old == T)", "I(smoker == 'yes' | x > 1)", "I(smoker != 'no'):z", "I(g > 'a')",
  "I(stage == '2')", "I(stage %in% 2:3)", "I(stage %in% c(1, 4))", "I(stage %in% 2L)",
  "I(x * stage %in% c(1, 2))", "I(male + stage %in% 1:2)", "I(-stage %% 3)", "I(2 * stage %% 3)",
  "I(alk.phos %/% 2)", "I(x<=-1)", "ifelse(x > 0, x, 0)", "ifelse(x > 0, log(abs(x)), z)",
  "ifelse(old, 'p', 'q'):x", "ifelse(stage == '2', 'two', g)", "ifelse(x > 0, TRUE, FALSE):z",
  "ifelse(x > 0, 1, 0):z", "pmax(x, 0)", "pmax(x, z, 1)", "pmin(x, z, stage / 4)",
  "log(z, 2)", "I(log(z, base = 10) + x)", "I(log(z, 2) + x)", "log1p(z) + sqrt(alk.phos)",
  "ceiling(z) + floor(x) + round(alk.phos)", "round((x > 0) + (z > 1))", "sin(pi * x)",
  "xor(old, x > 0)", "as.numeric(old):x", "as.numeric(x > 0):z", "as.integer(x)",
  "factor(stage)", "as.factor(stage):x", "factor(male):x", "factor(smoker) * x",
  "factor(stage, levels = 4:1)", "factor(male, labels = c('f', 'm')) / x",
  "relevel(factor(g), ref = 'b') * x", "relevel(factor(stage), 2)", "factor(stage > 2)",
  "C(factor(g), contr.sum) * x", "cut(x, c(-Inf, 0, 1, Inf))",
  "cut(stage, c(1, 2, 4, 5), right = FALSE)", "cut(stage, c(1, 2, 4), include.lowest = TRUE)",
  "cut(stage, c(1, 3, 4), right = FALSE, include.lowest = TRUE)",
  "cut(alk.phos, seq(0, 9, 3), labels = FALSE)", "poly(x, 3)", "poly(x, 2, raw = TRUE):g",
  "poly(x, degree = 2) * old", "bs(x, df = 5)", "bs(z, 4)", "bs(x, knots = c(0.5, -0.5), degree = 2)",
  "bs(x, knots = 0, degree = 1)", "bs(x, df = 4, Boundary.knots = c(-9, 9))", "ns(x, 3)",
  "ns(z, knots = c(0.5, 1)) + g", "ns(x, df = 2, Boundary.knots = c(-1, 1))", "scale(x) * g"
)

variables <- c("x", "z", "log(z)", "male", "g", "h", "smoker", "old", "I(x > 0)")
random <- function(depth) {
  if (depth == 0) {
    return(sample(variables, 1))
  }
  sign <- sample(c("+", "+", "*", ":", ":", "/", "%in%", "-"), 1)
  text <- paste(random(depth - 1), sign, random(sample(0:(depth - 1), 1)))
  switch(sample(c(1, 1, 1, 2, 2, 3), 1), text, paste0("(", text, ")"), paste0("(", text, ")^2"))
}

answer <- function(text) {
  model <- terms(as.formula(if (startsWith(text, "~")) text else paste("~", text)), data = d)
  attr(model, "intercept") <- 1 # as in coxph
  frame <- model.frame(model, d)
  columns <- model.matrix(model, frame)
  fit <- lm.fit(columns, probe)
  model <- terms(frame)
  later <- suppressWarnings(model.frame(model, new, xlev = .getXlevels(model, frame)))
  later <- model.matrix(model, later, contrasts.arg = attr(columns, "contrasts"))
  coef <- ifelse(is.na(fit$coefficients), 0, fit$coefficients)
  offset <- model.offset(frame)
  list(
    formula = text, n_terms = length(attr(model, "term.labels")), rank = fit$rank,
    fitted = fit$fitted.values[1:6], predicted = drop(later %*% coef),
    offset = if (is.null(offset)) rep(0, 6) else offset[1:6]
  )
}
try_answer <- function(text) tryCatch(answer(text), error = function(e) NULL)
drawn <- Filter(Negate(is.null), lapply(unique(replicate(150, random(sample(2:3, 1)))), try_answer))
stored <- list(data = d, new = new, probe = probe, written = lapply(written, answer), random = drawn)
write_json(stored, "model_matrix.json", digits = I(10), dataframe = "columns", auto_unbox = TRUE)
