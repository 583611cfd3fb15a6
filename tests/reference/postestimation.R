# Writes postestimation.json: marginal means by emmeans, and predictions and leverages by lme4,
# glmmTMB and ordinal. Run from the project's root.
suppressMessages({library(lme4); library(lmerTest); library(emmeans); library(ordinal)})
load <- function(name) read.csv(sprintf("glmmx/datasets/data/%s.csv", name), stringsAsFactors = TRUE)
numbers <- function(table) unname(as.matrix(Filter(is.numeric, as.data.frame(table))))
# Rows of estimate, se, df, lower, upper; and for contrasts the statistic and the p-value.
last <- function(table, k) { x <- numbers(table); x[, tail(seq_len(ncol(x)), k), drop = FALSE] }
means <- function(e) last(summary(e), 5)
tests <- function(e, ...) {
  table <- as.data.frame(summary(e, infer = TRUE, ...))
  last(table[names(table) != "null"], 7)
}
out <- list()

pups <- load("ratpupweight")
fit <- lmer(weight ~ Treatment * sex + Lsize + (1 | Litter), pups)
e <- emmeans(fit, "Treatment", lmer.df = "kenward-roger")
out$pups <- list(means = means(e), custom = tests(contrast(e, list(a = c(1, -0.5, -0.5), b = c(0, 1, 1))), adjust = "holm"))
for (adjust in c("tukey", "holm", "bonferroni", "none")) out$pups[[adjust]] <- tests(pairs(e), adjust = adjust)
e <- emmeans(fit, "Treatment", by = "sex", at = list(Lsize = 10), lmer.df = "satterthwaite")
out$by_sex <- list(means = means(e), tukey = tests(pairs(e)))

oats <- load("oats")
fit <- lmer(yield ~ Variety * factor(nitro) + (1 | Block / Variety), oats)
e <- emmeans(fit, c("nitro", "Variety"), lmer.df = "kenward-roger")  # the first varies fastest
out$oats <- list(means = means(e), tukey = tests(pairs(e)))
fit <- lmer(yield ~ Variety + poly(nitro, 2) + (1 | Block / Variety), oats)
out$oats$curve <- means(emmeans(fit, "nitro", at = list(nitro = c(0.1, 0.5)), lmer.df = "satterthwaite"))

cbpp <- load("cbpp")
fit <- glmmTMB::glmmTMB(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, family = binomial)
e <- emmeans(fit, "period", type = "response", df = Inf)
new <- cbpp[c(1, 6, 30), ]
out$cbpp <- list(
  means = means(e), tukey = tests(pairs(e)),
  predicted = predict(fit, new, type = "response", se.fit = TRUE),
  population = predict(fit, new, se.fit = TRUE, re.form = NA)
)

owls <- load("owls")
fit <- glmmTMB::glmmTMB(SiblingNegotiation ~ FoodTreatment + SexParent + offset(log(BroodSize)) + (1 | Nest), owls, family = poisson)
e <- emmeans(fit, "FoodTreatment", offset = log(4), type = "response", df = Inf)
out$owls <- list(means = means(e), tukey = tests(pairs(e)))

wine <- load("wine")
wine$rating <- ordered(wine$rating)
fit <- clmm(rating ~ temp + contact + (1 | judge), data = wine, Hess = TRUE)
e <- emmeans(fit, "temp")
out$wine <- list(
  means = means(e), tukey = tests(pairs(e)),
  probabilities = means(emmeans(fit, c("rating", "contact", "temp"), mode = "prob"))
)

sleep <- load("sleepstudy")
fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), sleep)
out$sleep <- list(leverage = unname(hatvalues(fit)), cooks = unname(cooks.distance(fit)))

jsonlite::write_json(out, "tests/reference/postestimation.json", digits = 9, na = "string")
