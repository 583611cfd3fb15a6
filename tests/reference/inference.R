# Writes inference.json: an unbalanced trial, with its tests and intervals by lmerTest, pbkrtest,
# lme4, glmmTMB and clubSandwich.
suppressMessages({library(lmerTest); library(pbkrtest); library(glmmTMB); library(clubSandwich)})
set.seed(5)
sizes <- c(2, 3, 3, 4, 5, 5, 6, 7, 8, 9, 9, 10, 11, 12, 12, 14)
n <- sum(sizes)
g <- rep(seq_along(sizes), sizes)
d <- data.frame(
  g = sprintf("g%02d", g), h = sprintf("h%d", sample(7, n, TRUE)),
  a = c("a1", "a2", "a3")[g %% 3 + 1], b = sample(c("b1", "b2", "b3"), n, TRUE, 4:2),
  c = sample(c("c1", "c2"), n, TRUE), x = round(rnorm(n), 2), z = round(runif(n, 1, 5), 2),
  t = sequence(sizes), w = sample(4, n, TRUE), stringsAsFactors = TRUE
)
u <- rnorm(16)[g]
d$y <- with(d, round(
  3 + (a == "a2") + 0.5 * (b == "b3") + (0.6 + 0.7 * rnorm(16)[g]) * x + 1.2 * u +
    0.8 * rnorm(7)[h] + rnorm(n), 2
))
d$count <- rnbinom(n, mu = exp(1 + 0.3 * d$x + 0.6 * u), size = 3)
d$success <- rbinom(n, 1, plogis(0.8 * d$x + 1.3 * u))
holed <- subset(d, !(a == "a2" & b == "b3"))

tight <- lmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11), check.conv.singular = "ignore"
)
fit <- function(formula, data = d, ...) {
  suppressMessages(do.call(lmer, list(as.formula(formula), data, control = tight, ...)))
}
rows <- function(table) {
  table <- as.matrix(table)
  setNames(lapply(seq_len(nrow(table)), function(i) unname(table[i, ])), rownames(table))
}
terms_of <- function(model, type, ddf) {
  rows(suppressMessages(anova(model, type = type, ddf = ddf))[, 3:6])
}
case <- function(formula, data = d, ...) {
  model <- fit(formula, data, ...)
  by_ddf <- function(ddf) list(
    coefficients = rows(coef(summary(model, ddf = ddf))),
    anova = lapply(1:3, function(type) terms_of(model, type, ddf))
  )
  list(
    formula = formula,
    satterthwaite = by_ddf("Satterthwaite"), `kenward-roger` = by_ddf("Kenward-Roger")
  )
}
cases <- list(
  factorial = case("y ~ a * b + x + (1 | g)"),
  three_way = case("y ~ a * b + b * c + a * c + (1 | g) + (1 | h)"),
  slopes = case("y ~ a * x + b + (x | g)"),
  covariates = case("y ~ a * x * z + (1 | g)"),
  nested = case("y ~ a / b + (1 | g)"),
  polynomial = case("y ~ a * poly(z, 2) + (1 | g)"),
  boundary = case("y ~ a + b + (1 | g) + (1 | h) + (1 | w)"),
  empty_cell = case("y ~ a * b + (1 | g)", holed)
)

by_ml <- fit("y ~ a * b + x + (1 | g)", REML = FALSE)
weighted <- fit("y ~ a + b + x + (1 | g)", weights = d$w)
large <- fit("y ~ a * b + x + (x | g)")
small <- fit("y ~ a + x + (x | g)")
random <- function(formula) rows(ranova(fit(formula))[-1, c("LRT", "Df", "Pr(>Chisq)")])
profiled <- function(model) rows(confint(profile(model, signames = FALSE, delta = 0.1)))
counts <- glmmTMB(count ~ x + (1 | g), d, family = nbinom2)
binary <- glmmTMB(success ~ x + (1 | g), d, family = binomial)
plain <- glmmTMB(count ~ a * b + x + (1 | g), d, family = poisson)
roots <- function(model) { # in the order of the parameters: fixed, log size, log SD
  parameters <- model$fit$par
  errors <- sqrt(diag(model$sdr$cov.fixed))
  lapply(seq_along(parameters), function(k) {
    excess <- function(value) {
      whole <- function(rest) replace(replace(parameters, -k, rest), k, value)
      best <- nlminb(
        parameters[-k], function(rest) model$obj$fn(whole(rest)),
        function(rest) model$obj$gr(whole(rest))[-k]
      )
      2 * (best$objective - model$fit$objective) - qchisq(0.95, 1)
    }
    sapply(c(-5, 5), function(reach) {
      tryCatch(
        uniroot(excess, parameters[k] + c(0, reach) * errors[k], tol = 1e-7)$root,
        error = function(e) reach * Inf
      )
    })
  })
}
robust <- function(model, ...) list(
  CR0 = unname(as.matrix(vcovCR(model, type = "CR0", ...))),
  CR2 = rows(as.data.frame(coef_test(model, vcovCR(model, type = "CR2", ...)))[, c("SE", "df_Satt")]),
  joint = unlist(
    Wald_test(model, constrain_zero(2:3), vcovCR(model, type = "CR2", ...))[c("Fstat", "df_denom")]
  )
)

jsonlite::write_json(
  list(
    data = as.list(d), cases = cases,
    by_ml = rows(coef(summary(by_ml))), weighted = rows(coef(summary(weighted))),
    compare_f = unlist(KRmodcomp(large, small)$test["Ftest", c("stat", "ndf", "ddf", "p.value")]),
    compare_lr = rows(suppressMessages(anova(small, large))),
    drop1 = rows(drop1(as(by_ml, "lmerMod"), test = "Chisq")[-1, ]),
    drop1_f = rows(drop1(large)[, 3:6]),
    drop1_poisson = rows(drop1(plain, test = "Chisq")[-1, ]),
    ranova = list(
      `y ~ a + x + (x | g) + (1 | h)` = random("y ~ a + x + (x | g) + (1 | h)"),
      `y ~ x + (1 | g/c)` = random("y ~ x + (1 | g/c)"),
      `y ~ x + (1 | g)` = random("y ~ x + (1 | g)")
    ),
    profile = list(
      linear = profiled(fit("y ~ x + (x | g) + (1 | h)", REML = FALSE)),
      counts = unname(roots(counts)), binary = unname(roots(binary))
    ),
    robust = list(
      least_squares = robust(lm(y ~ a + x, d), cluster = d$g),
      mixed = robust(as(fit("y ~ a + x + (1 | g)"), "lmerMod"))
    )
  ),
  "tests/reference/inference.json", digits = 10, auto_unbox = TRUE
)
