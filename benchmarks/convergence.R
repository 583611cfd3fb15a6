# Fit each problem in FOLDER/index.csv with default settings, and write FOLDER/peers.csv.
suppressMessages({ library(lme4); library(glmmTMB) })
folder <- commandArgs(TRUE)[1]
index <- read.csv(file.path(folder, "index.csv"))

log_likelihood <- function(formula, data, family, link) {
  if (family == "gaussian") return(logLik(lmer(formula, data)))
  if (link == "logit" || family == "poisson") {
    fit <- glmer(formula, data, family = family)
    # glmer stops its inner iteration early, which can flatter its likelihood: evaluate it tightly.
    tight <- glmerControl(tolPwrss = 1e-13)
    exact <- function() {
      deviance <- glmer(formula, data, family = family, control = tight, devFunOnly = TRUE)
      -deviance(c(getME(fit, "theta"), fixef(fit))) / 2
    }
    return(tryCatch(suppressWarnings(exact()), error = function(e) logLik(fit)))
  }
  family <- switch(family, gamma = Gamma(link), negative_binomial = nbinom2(), binomial(link))
  fit <- glmmTMB(formula, data, family = family)
  # With a vast size, the negative binomial density is mostly rounding error: use its limit.
  if (family$family == "nbinom2" && sigma(fit) > 1e6) fit <- glmmTMB(formula, data, family = poisson)
  -fit$fit$objective
}

fit_one <- function(name, formula, family, link) {
  data <- read.csv(file.path(folder, paste0(name, ".csv")))
  warned <- FALSE
  note <- function(w) {
    warned <<- warned || grepl("converge|unidentifiable|Hessian", conditionMessage(w))
    invokeRestart("muffleWarning")
  }
  attempt <- function() suppressMessages(log_likelihood(as.formula(formula), data, family, link))
  llf <- tryCatch(withCallingHandlers(attempt(), warning = note), error = function(e) NA)
  data.frame(name = name, peer_llf = sprintf("%.10f", as.numeric(llf)), peer_warned = as.integer(warned))
}

rows <- Map(fit_one, index$name, index$formula, index$family, index$link)
write.csv(do.call(rbind, rows), file.path(folder, "peers.csv"), row.names = FALSE)
