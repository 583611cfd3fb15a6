# Writes sandwich.json: clubSandwich's HTZ tests on the trial of inference.json.
# Run from this folder: Rscript sandwich.R
suppressMessages({library(lme4); library(clubSandwich); library(jsonlite)})
d <- as.data.frame(fromJSON("inference.json")$data)
case <- function(formula, terms) {
  m <- lmer(as.formula(formula), d)
  chosen <- grep(terms, names(fixef(m)), value = TRUE)
  test <- Wald_test(m, constrain_zero(chosen), vcov = "CR2", test = "HTZ")
  list(formula = unbox(formula), coefficients = sub("^(.)(.*)", "\\1[T.\\2]", chosen),
       test = c(test$Fstat, test$df_denom))
}
cases <- list(case("y ~ a + x + (1 | g)", "^a"), case("y ~ b + x + (1 | g)", "^b"),
              case("y ~ a + b + (1 | g)", "^[ab]"), case("y ~ a + b + x + (x | g)", "^b"))
write_json(cases, "sandwich.json", digits = 10)
