# Writes residuals.json. Run from this folder: Rscript residuals.R
library(nlme)
library(metafor)
bundled <- function(name) read.csv(sprintf("../../glmmx/datasets/data/%s.csv", name))
tight <- list(tolerance = 1e-10, msTol = 1e-12, maxIter = 200, msMaxIter = 200)
numbers <- function(fit) list(
  llf = as.numeric(logLik(fit)), bse = unname(sqrt(diag(vcov(fit)))),
  whitened = as.numeric(residuals(fit, type = "normalized"))
)

teeth <- bundled("orthodont")[-c(2, 7, 16, 45, 46, 80), ]
teeth <- teeth[order(teeth$Subject, teeth$age), ]  # gls normalises in the order of its groups
teeth$visit <- teeth$age / 2 - 3
by_age <- varIdent(form = ~ 1 | age)
growth <- function(...) numbers(gls(distance ~ Sex + age, teeth, ..., control = tight))
found <- list(
  unstructured = growth(correlation = corSymm(form = ~ visit | Subject), weights = by_age),
  csh = growth(correlation = corCompSymm(form = ~ 1 | Subject), weights = by_age),
  toeplitz = growth(correlation = corARMA(form = ~ visit | Subject, p = 3)),
  arma = numbers(lme(follicles ~ Time, bundled("ovary"), ~ 1 | Mare, corARMA(p = 1, q = 1))),
  power = numbers(lme(weight ~ Treatment + sex, bundled("ratpupweight"), ~ 1 | Litter, weights = varPower(), control = tight))
)

set.seed(1)
points <- data.frame(east = round(runif(60, 0, 10), 2), north = round(runif(60, 0, 10), 2))
field <- 0.8 * exp(-(as.matrix(dist(points)) / 2.5)^2) + 0.2 * diag(60)
points$y <- round(drop(t(chol(field)) %*% rnorm(60)), 3)
found$points <- points
found$spatial <- numbers(gls(y ~ 1, points, corGaus(c(2, 0.2), ~ east + north, nugget = TRUE), control = tight))

studies <- data.frame(study = rep(1:12, each = 2), outcome = c("a", "b"), v = round(runif(24, 0.02, 0.1), 3))
studies$y <- round(rep(rnorm(12, sd = 0.5), each = 2) + rnorm(24, sd = 0.25), 3)
V <- vcalc(v, cluster = study, obs = outcome, rho = 0.4, data = studies)
pooled <- rma.mv(y ~ outcome, V, random = ~ 1 | study, data = studies)
found$studies <- studies
found$known <- list(params = unname(coef(pooled)), bse = pooled$se, tau2 = pooled$sigma2)
jsonlite::write_json(found, "residuals.json", digits = 8, auto_unbox = TRUE, dataframe = "columns")
