# Writes variances.json: heterogeneous and autoregressive fits by nlme and glmmTMB.
library(nlme)
load_data <- function(name) read.csv(file.path("glmmx/datasets/data", paste0(name, ".csv")))
tight <- lmeControl(msMaxIter = 500, niterEM = 100, msTol = 1e-12, tolerance = 1e-10)
linear <- function(fit, beta = fixef(fit)) {
  list(llf = c(logLik(fit)), params = unname(beta), bse = unname(sqrt(diag(vcov(fit)))))
}
with_rho <- function(fit, ...) {
  c(linear(fit, ...), rho = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)))
}
joint <- function(fit) {
  list(
    llf = c(logLik(fit)), params = unname(glmmTMB::fixef(fit)$cond),
    bse = unname(sqrt(diag(vcov(fit)$cond))), variance = c(glmmTMB::VarCorr(fit)$cond[[1]]),
    log_dispersion = unname(glmmTMB::fixef(fit)$disp)
  )
}
sleep <- load_data("sleepstudy")
gaps <- sleep[seq_len(nrow(sleep)) %% 7 != 0, ]
ovary <- load_data("ovary")
epil <- load_data("epil")
jsonlite::write_json(
  list(
    by_sex = linear(lme(distance ~ age, load_data("orthodont"), ~ age | Subject,
      weights = varIdent(form = ~ 1 | Sex), control = tight
    )),
    by_day = linear(lme(Reaction ~ Days, sleep, ~ Days | Subject,
      weights = varExp(form = ~Days), method = "ML", control = tight
    )),
    ar1 = with_rho(lme(Reaction ~ Days, gaps, ~ 1 | Subject,
      correlation = corAR1(0.5, ~ Days | Subject), weights = varExp(form = ~Days), control = tight
    )),
    car1 = local({
      fit <- gls(follicles ~ Time, ovary, corCAR1(form = ~ Time | Mare))
      with_rho(fit, coef(fit))
    }),
    negative_binomial = joint(glmmTMB::glmmTMB(y ~ lbase + (1 | subject), epil,
      family = glmmTMB::nbinom2, dispformula = ~trt
    )),
    gamma = joint(glmmTMB::glmmTMB(Reaction ~ Days + (1 | Subject), sleep,
      family = Gamma("log"), dispformula = ~Days
    ))
  ),
  "tests/reference/variances.json", digits = NA, auto_unbox = TRUE
)
