# Writes report.json: slopes, contrasts and letters by emmeans, and R's codings and natural splines.
# Run from the project's root.
suppressMessages({library(lme4); library(lmerTest); library(emmeans); library(splines)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE, msg.nesting = FALSE)
set.seed(1)
load <- function(name) read.csv(sprintf("glmmx/datasets/data/%s.csv", name), stringsAsFactors = TRUE)
numbers <- function(table) unname(as.matrix(Filter(is.numeric, as.data.frame(table))))
last <- function(table, k) { x <- numbers(table); x[, tail(seq_len(ncol(x)), k), drop = FALSE] }
# Rows of estimate, se, df, lower, upper; and for contrasts the statistic and the p-value.
means <- function(e, ...) last(summary(e, ...), 5)
tests <- function(e, ...) {
  table <- as.data.frame(summary(e, infer = TRUE, ...))
  last(table[names(table) != "null"], 7)
}
out <- list()

pups <- load("ratpupweight")
fit <- lmer(weight ~ Treatment * sex + Treatment * Lsize + I(Lsize^2) + (1 | Litter), pups)
slopes <- emtrends(fit, "Treatment", var = "Lsize", at = list(Lsize = 10), delta.var = 1e-6)
e <- emmeans(fit, "Treatment", weights = "proportional")
out$pups <- list(
  slopes = tests(slopes), slope_pairs = tests(pairs(slopes)), proportional = means(e),
  by_size = means(emmeans(fit, "sex", weights = "proportional", at = list(Treatment = c("High", "Low")))),
  control = tests(contrast(e, "trt.vs.ctrl", ref = 3), adjust = "mvt"),
  consecutive = tests(contrast(emmeans(fit, "Treatment", by = "sex"), "consec"), adjust = "fdr")
)

oats <- load("oats")[-c(1, 2, 7, 30), ]
fit <- lmer(yield ~ Variety * factor(nitro) + (1 | Block / Variety), oats)
cells <- emmeans(fit, c("nitro", "Variety"))
letters <- multcomp::cld(cells, sort = FALSE, Letters = base::letters)
out$oats <- list(
  polynomial = tests(contrast(emmeans(fit, "nitro"), "poly")),
  dunnett = tests(contrast(emmeans(fit, "nitro", by = "Variety"), "trt.vs.ctrl"), adjust = "mvt"),
  interaction = tests(contrast(cells, interaction = c("poly", "trt.vs.ctrl"))),
  letters = trimws(gsub(" ", "", letters$.group))
)
for (name in c("sqrt(yield)", "log10(yield)", "log(yield + 5)")) {
  fit <- lmer(as.formula(paste(name, "~ Variety + nitro + (1 | Block / Variety)")), oats)
  e <- emmeans(fit, "Variety", type = "response")
  out$undone[[name]] <- list(means = means(e), pairs = tests(pairs(e)))
}

# Litters of a treatment are its levels of a nested factor: 10, 7 and 10 of them.
fit <- lm(weight ~ Treatment + factor(Litter) + sex, pups)
out$nested <- list(
  equal = means(emmeans(fit, "Treatment")), sex = means(emmeans(fit, "sex")),
  inner = means(emmeans(fit, "Litter"))
)

cbpp <- load("cbpp")
fit <- glmmTMB::glmmTMB(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, family = binomial)
out$cbpp <- means(emtrends(fit, "period", var = "period", at = list(period = c(1, 3)), regrid = "response", delta.var = 1e-6), df = Inf)

out$coded <- list(
  sum = unname(fixef(lmer(weight ~ Treatment * sex + (1 | Litter), pups, contrasts = list(Treatment = contr.sum, sex = contr.sum)))),
  ordered = unname(fixef(lmer(yield ~ ordered(nitro) + (1 | Block), oats)))
)
x <- pups$weight[1:40]
out$ns <- list(
  df = unname(predict(ns(x, df = 4), c(4, 6, 6.5, 9))[, ]),
  knots = unname(predict(ns(x, knots = 6.3, Boundary.knots = c(6, 7)), c(4, 6, 6.5, 9))[, ])
)
jsonlite::write_json(out, "tests/reference/report.json", digits = 9, na = "string")
