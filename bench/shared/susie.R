# susieR with its defaults. Called by susie.py: Rscript susie.R FOLDER ROWS COLUMNS RESPONSES MODE
#
# FOLDER holds X and Y as doubles, column by column, and "ranges", each response's first and last
# column. Each line of the output has a response's number, its CPU seconds, and its credible sets.
# Their log Bayes factors go to a file of that number. The mode "products" forms X'X only once.
suppressMessages(library(susieR))
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:4])
read <- function(name, rows, columns) {
  matrix(readBin(file.path(arguments[1], name), "double", rows * columns), rows)
}
X <- scale(read("X", sizes[1], sizes[2]), scale = FALSE)
Y <- scale(read("Y", sizes[1], sizes[3]), scale = FALSE)
ranges <- read("ranges", 2, sizes[3])
fit <- function(y, own) susie(X[, own], y)
if (arguments[5] == "products") {
  gram <- crossprod(X)
  from_products <- if (exists("susie_ss")) susie_ss else susie_suff_stat
  fit <- function(y, own) from_products(gram, drop(crossprod(X, y)), sum(y^2), sizes[1])
}
for (response in seq_len(sizes[3])) {
  own <- ranges[1, response]:ranges[2, response]
  seconds <- system.time(found <- suppressMessages(fit(Y[, response], own)), gcFirst = FALSE)
  factors <- found$lbf_variable[found$sets$cs_index, , drop = FALSE]
  writeBin(as.vector(t(factors)), file.path(arguments[1], response))
  sets <- vapply(found$sets$cs, function(set) paste(own[set], collapse = ","), "")
  cat(response, seconds[["user.self"]] + seconds[["sys.self"]], sets, "\n")
}
