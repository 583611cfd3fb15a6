# Time lme4 or glmmTMB on one case, as worker.py does.
# Usage: Rscript worker.R TASK DATA.csv FORMULA FAMILY
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
task <- arguments[1]
data <- read.csv(arguments[2])
formula <- as.formula(arguments[3])
if (task == "kenward_roger") invisible(loadNamespace("pbkrtest"))
if (task %in% c("unstructured", "summary", "zero_inflated")) suppressMessages(library(glmmTMB))

run <- function() {
  if (task == "unstructured") {
    fit <- glmmTMB(update(formula, . ~ . + us(0 + visit | id)), data, dispformula = ~0, REML = TRUE)
    summary(fit)
    return(logLik(fit))
  }
  if (task == "summary") {
    fit <- glmmTMB(formula, data, family = arguments[4], REML = arguments[4] == "gaussian")
    summary(fit)
    return(-fit$fit$objective)
  }
  if (task == "zero_inflated") {
    fit <- glmmTMB(formula, data, nbinom2, ~ x + (1 | site))
    summary(fit)
    return(logLik(fit))
  }
  fit <- if (arguments[4] == "gaussian") lmer(formula, data) else glmer(formula, data, family = arguments[4])
  vcov(fit)
  if (task == "kenward_roger") pbkrtest::KRmodcomp(fit, matrix(c(0, 1), 1))
  if (task == "bootstrap") bootMer(fit, fixef, nsim = 1000, seed = 1)
  logLik(fit)
}

times <- c()
while (sum(times) < 10 && length(times) < 40) {
  start <- Sys.time()
  llf <- suppressMessages(suppressWarnings(run()))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024
cat(sprintf('{"seconds": %.6f, "peak": %.0f, "llf": %.6f}\n', min(times), peak, llf))
