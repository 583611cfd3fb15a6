# Time a loop of lmerTest over many responses, for many_responses.py.
# Usage: Rscript many_responses.R DATA.csv RESPONSES.csv FORMULA
suppressMessages(library(lmerTest))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
responses <- read.csv(arguments[2])
formula <- as.formula(arguments[3])

fit_one <- function(y) {
  data[[all.vars(formula)[1]]] <- y
  fit <- lmer(formula, data)
  summary(fit, ddf = "Satterthwaite")
  as.numeric(logLik(fit))
}
fit_all <- function(columns) suppressMessages(suppressWarnings(sapply(columns, fit_one)))

invisible(fit_all(head(as.list(responses), 5)))  # loads and compiles
seconds <- sum(system.time(llf <- fit_all(responses))[c("user.self", "sys.self")])
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024
llf <- paste(sprintf("%.8f", llf), collapse = ", ")
cat(sprintf('{"seconds": %.6f, "peak": %.0f, "llf": [%s]}\n', seconds, peak, llf))
