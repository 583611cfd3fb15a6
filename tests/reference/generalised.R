# Writes generalised.json: Laplace fits by glmmTMB, and quadrature by lme4 and ordinal.
library(glmmTMB)
load <- function(name) read.csv(sprintf("glmmx/datasets/data/%s.csv", name))
cbpp <- load("cbpp"); epil <- load("epil"); sleep <- load("sleepstudy")
ticks <- load("grouseticks"); wine <- load("wine")
laplace <- function(formula, data, family) {
  tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 500, eval.max = 800))
  fit <- suppressWarnings(glmmTMB(formula, data, family = family, control = tight))
  table <- coef(summary(fit))$cond
  list(
    params = table[, 1], bse = table[, 2], llf = -fit$fit$objective, sigma = sigma(fit),
    variances = lapply(VarCorr(fit)$cond, function(each) I(unname(diag(each))))
  )
}
herds <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
seizures <- y ~ lbase + trt + period + (period | subject)
quadrature <- lme4::glmer(herds, cbpp, binomial, nAGQ = 25)
ordered <- function(points) {
  fit <- ordinal::clmm(factor(rating) ~ temp + contact + (1 | judge),
    data = transform(wine, judge = factor(judge)), nAGQ = points
  )
  list(
    params = fit$beta, bse = sqrt(diag(vcov(fit)))[names(fit$beta)], thresholds = fit$alpha,
    llf = fit$logLik, variance = c(fit$ST$judge)^2
  )
}
jsonlite::write_json(
  list(
    logit = laplace(herds, cbpp, binomial),
    probit = laplace(herds, cbpp, binomial("probit")),
    cloglog = laplace(herds, cbpp, binomial("cloglog")),
    poisson = laplace(seizures, epil, poisson),
    negative_binomial = laplace(
      TICKS ~ factor(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION), ticks, nbinom2
    ),
    gamma = laplace(Reaction ~ Days + (Days | Subject), sleep, Gamma("log")),
    quadrature = list(
      params = lme4::fixef(quadrature), bse = sqrt(diag(as.matrix(vcov(quadrature)))),
      variance = c(lme4::VarCorr(quadrature)$herd)
    ),
    ordinal_1 = ordered(1), ordinal_15 = ordered(15)
  ),
  "tests/reference/generalised.json", digits = 10, auto_unbox = TRUE
)
