# Writes families.json. Run from this folder: Rscript families.R
library(glmmTMB)
library(emmeans)
bundled <- function(name) read.csv(sprintf("../../glmmx/datasets/data/%s.csv", name))
owls <- bundled("owls")
epil <- bundled("epil")
calls <- SiblingNegotiation ~ FoodTreatment + SexParent + offset(log(BroodSize)) + (1 | Nest)
fits <- list(
  zip = glmmTMB(calls, owls, poisson, ~ ArrivalTime + offset(-log(BroodSize))),
  zinb = glmmTMB(calls, owls, nbinom2, ~ FoodTreatment + SexParent + (1 | Nest), ~FoodTreatment),
  zinb1 = glmmTMB(calls, owls, nbinom1, ~FoodTreatment, weights = BroodSize),
  hurdle = glmmTMB(calls, owls, truncated_nbinom1, ~ FoodTreatment + (1 | Nest)),
  gamma = glmmTMB(NegPerChick ~ FoodTreatment + (1 | Nest), owls, ziGamma("log"), ~SexParent, ~SexParent),
  tweedie = glmmTMB(NegPerChick ~ FoodTreatment + (1 | Nest), owls, tweedie, dispformula = ~SexParent),
  truncated = glmmTMB(y ~ lbase + trt + (1 | subject), subset(epil, y > 0), truncated_nbinom2),
  beta = glmmTMB(I(score / 100) ~ Machine + (1 | Worker), bundled("machines"), beta_family("probit")),
  beta_binomial = glmmTMB(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), bundled("cbpp"), betabinomial),
  student = glmmTMB(Reaction ~ Days + (1 | Subject), bundled("sleepstudy"), t_family,
                    start = list(beta = c(250, 10), betad = 6, theta = 3.5)) # its own start ends at the Gaussian
)
numbers <- function(fit) {
  tables <- coef(summary(fit))
  list(
    llf = -fit$fit$objective, params = tables$cond[, 1], bse = tables$cond[, 2],
    zero_params = tables$zi[, 1], zero_bse = tables$zi[, 2],
    variances = unlist(VarCorr(fit)), mean = head(predict(fit, type = "response"))
  )
}
found <- lapply(fits, numbers)
for (type in c("response", "conditional", "zprob")) {
  found$predictions[[type]] <- lapply(predict(fits$zip, type = type, re.form = NA, se.fit = TRUE), head)
}
means <- summary(emmeans(fits$zinb, "FoodTreatment", component = "zi", offset = 0))
found$zero_means <- list(emmean = means$emmean, se = means$SE)
jsonlite::write_json(found, "families.json", digits = 9, pretty = TRUE)
