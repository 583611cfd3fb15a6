# Writes formula.json: R's poly() and scale(), on training values and on new ones.
x <- c(1990, 1991, 1991, 1994, 1997, 2001, 2002, 2008, 2013, 2020)
new <- c(1985, 2000.5, 2030)
basis <- poly(x, 4)
jsonlite::write_json(
  list(
    x = x, new = new,
    poly = unclass(basis)[, ], poly_new = unclass(predict(basis, new))[, ],
    scale = c(scale(x)), scale_uncentred = c(scale(x, center = FALSE))
  ),
  "tests/reference/formula.json", digits = NA
)
