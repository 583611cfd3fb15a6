# Fit each problem in FOLDER/index.csv by glmmTMB with default settings, and write FOLDER/tmb.csv.
suppressMessages(library(glmmTMB))
folder <- commandArgs(TRUE)[1]
index <- read.csv(file.path(folder, "index.csv"))

fit_one <- function(name, formula, family, zeros, dispersion) {
  data <- read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
  warned <- FALSE
  note <- function(w) {
    warned <<- warned || grepl("converge|Hessian", conditionMessage(w))
    invokeRestart("muffleWarning")
  }
  attempt <- function() {
    fit <- glmmTMB(as.formula(formula), data, eval(str2lang(family)), as.formula(zeros),
                   as.formula(dispersion), REML = family == "gaussian")
    best <- fit$fit$par
    # Laplace's approximation rises without end where its Hessian nears a singular one.
    if (!identical(zeros, "~0") && max(abs(fit$obj$gr(best))) > 100) return(Inf)
    if (grepl("nbinom|betabinomial", family)) {
      # Nearer to the family's limit, its log-gammas lose their digits, and can rise far too high.
      own <- names(best) == "betad"
      best[own] <- if (grepl("nbinom1", family)) pmax(best[own], -17) else pmin(best[own], 17)
    }
    if (identical(best, fit$fit$par)) -fit$fit$objective else -fit$obj$fn(best)
  }
  llf <- tryCatch(withCallingHandlers(attempt(), warning = note), error = function(e) NA)
  data.frame(name = name, peer_llf = sprintf("%.10f", llf), peer_warned = as.integer(warned))
}

rows <- Map(fit_one, index$name, index$formula, index$family, index$zeros, index$dispersion)
write.csv(do.call(rbind, rows), file.path(folder, "tmb.csv"), row.names = FALSE)
