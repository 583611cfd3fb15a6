# Writes structures.json. Run from this folder: Rscript structures.R
library(glmmTMB)
library(nlme)
bundled <- function(name) read.csv(sprintf("../../glmmx/datasets/data/%s.csv", name))
numbers <- function(fit) list(llf = -fit$fit$objective, cov = as.numeric(VarCorr(fit)$cond[[1]]))
machines <- bundled("machines")[-c(1, 8, 9, 30), ]
sleep <- transform(bundled("sleepstudy"), day = factor(Days))
epil <- transform(bundled("epil"), visit = factor(period))
found <- list(
  cs = numbers(glmmTMB(score ~ Machine + cs(0 + Machine | Worker), machines, REML = TRUE)),
  toep = numbers(glmmTMB(score ~ Machine + toep(0 + Machine | Worker), machines, REML = TRUE)),
  rr = numbers(glmmTMB(Reaction ~ Days + rr(0 + day | Subject, d = 2), sleep, REML = TRUE)),
  ar1 = numbers(glmmTMB(y ~ trt + ar1(0 + visit | subject), epil, family = poisson)),
  fa = list(llf = -glmmTMB(y ~ trt + rr(0 + visit | subject, d = 1) + diag(0 + visit | subject), epil, family = poisson)$fit$objective)
)
# From its own start, glmmTMB stops at -869.603 on this model, with no residual variance.
serial <- gls(Reaction ~ Days, sleep, corExp(form = ~ Days | Subject, nugget = TRUE))
found$sleep_ar1 <- list(llf = as.numeric(logLik(serial)))

pups <- bundled("ratpupweight")
set.seed(1)
found$second <- pups$second <- round(0.5 * pups$weight + rnorm(27, sd = 0.3)[factor(pups$Litter)] + rnorm(nrow(pups), sd = 0.4), 2)
pups$second[seq(1, nrow(pups), 5)] <- NA
long <- na.omit(with(pups, data.frame(
  y = c(weight, second), trait = rep(c("a", "b"), each = length(sex)), sex, Litter, record = seq_along(sex)
)))
both <- glmmTMB(y ~ 0 + trait + trait:sex + us(0 + trait | Litter) + us(0 + trait | record), long, dispformula = ~0, REML = TRUE)
found$traits <- c(numbers(both), list(resid = as.numeric(VarCorr(both)$cond$record), params = unname(fixef(both)$cond)))
jsonlite::write_json(found, "structures.json", digits = 8, auto_unbox = TRUE)
