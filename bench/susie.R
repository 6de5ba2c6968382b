# susieR with its defaults. Called by susie.py: Rscript susie.R FOLDER ROWS COLUMNS RESPONSES MODE
#
# FOLDER holds X and Y as doubles, column by column. Each line of the output has a response's
# number, its seconds, and its credible sets. The mode "products" forms X'X once for all responses.
suppressMessages(library(susieR))
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:4])
read <- function(name, columns) {
  matrix(readBin(file.path(arguments[1], name), "double", sizes[1] * columns), sizes[1])
}
X <- scale(read("X", sizes[2]), scale = FALSE)
Y <- scale(read("Y", sizes[3]), scale = FALSE)
fit <- function(y) susie(X, y)
if (arguments[5] == "products") {
  gram <- crossprod(X)
  from_products <- if (exists("susie_ss")) susie_ss else susie_suff_stat
  fit <- function(y) from_products(gram, drop(crossprod(X, y)), sum(y^2), sizes[1])
}
for (response in seq_len(sizes[3])) {
  seconds <- system.time(found <- suppressMessages(fit(Y[, response])), gcFirst = FALSE)
  sets <- vapply(found$sets$cs, paste, "", collapse = ",")
  cat(response, seconds[["elapsed"]], sets, "\n")
}
