"""Fit two published data sets: a linear mixed model by REML, a binomial one by Schall's method."""

import glmmx

sleep = glmmx.datasets.load("sleepstudy")
print(glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit().summary(), end="\n\n")

herds = glmmx.datasets.load("cbpp")
formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
print(glmmx.glmm(formula, herds, family="binomial").fit(method="schall").summary())
