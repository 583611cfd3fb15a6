# The highest log-likelihoods of the simulated problems in hard/. Run from this folder.
suppressMessages({ library(lme4); library(glmmTMB) })
load <- function(name) read.csv(file.path("hard", paste0(name, ".csv")))
slopes <- y ~ x + (x | g)
from <- function(theta) glmmTMB(slopes, load("two_maxima"), family = binomial, start = list(theta = theta))
starts <- list(c(0, 0, 0), c(0, 0, 3), c(0, 0, -3), c(-2, 0, 0), c(0, -2, 0))
values <- list(
  ridge = logLik(lmer(slopes, load("ridge"))),
  ridge_far = logLik(lmer(slopes, load("ridge_far"))),
  two_maxima = max(sapply(starts, function(theta) -from(theta)$fit$objective)),
  poisson_limit = -glmmTMB(slopes, load("poisson_limit"), family = poisson)$fit$objective
)
jsonlite::write_json(lapply(values, as.numeric), "hard.json", auto_unbox = TRUE, digits = 8, pretty = TRUE)
