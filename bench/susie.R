# susieR on the fine-mapping data, with its defaults: Rscript bench/susie.R
library(susieR)
table <- read.csv(file.path(Sys.getenv("EAUGJAX_DATA"), "finemap.csv.gz"))
X <- as.matrix(table[, -(1:2)])
causal <- list(y1 = c(403, 653, 773), y2 = c(474, 614, 795))
for (response in names(causal)) {
  seconds <- system.time(fit <- susie(X, table[[response]]))[["elapsed"]]
  for (snps in fit$sets$cs) {
    cat(response, "holds", intersect(snps, causal[[response]]), "in", length(snps), "SNPs and",
        length(unique((snps - 1) %/% 10)), "windows\n")
  }
  cat(response, "took", seconds, "seconds\n")
}
