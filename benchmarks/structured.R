# Fit each problem in FOLDER/index.csv by glmmTMB with default settings, and write FOLDER/tmb.csv.
suppressMessages(library(glmmTMB))
folder <- commandArgs(TRUE)[1]
index <- read.csv(file.path(folder, "index.csv"))

fit_one <- function(name, formula, family) {
  data <- read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
  dispersion <- if (grepl("record", formula)) ~0 else ~1
  warned <- FALSE
  note <- function(w) {
    warned <<- warned || grepl("converge|Hessian", conditionMessage(w))
    invokeRestart("muffleWarning")
  }
  attempt <- function() {
    fit <- glmmTMB(as.formula(formula), data, family, dispformula = dispersion, REML = family == "gaussian")
    -fit$fit$objective
  }
  llf <- tryCatch(withCallingHandlers(attempt(), warning = note), error = function(e) NA)
  data.frame(name = name, peer_llf = sprintf("%.10f", llf), peer_warned = as.integer(warned))
}

rows <- Map(fit_one, index$name, index$formula, index$family)
write.csv(do.call(rbind, rows), file.path(folder, "tmb.csv"), row.names = FALSE)
