# glmnet's side of speed.py. With no "lambdas" file it uses its own grid and standardization.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
at <- function(name) file.path(arguments[1], name)
numbers <- function(name) readBin(at(name), "double", file.size(at(name)) / 8)
family <- arguments[2]
folds <- numbers("folds") + 1
Z <- numbers("Z")
if (file.exists(at("starts"))) {
  Z <- sparseMatrix(i = numbers("rows"), p = numbers("starts"), x = Z, index1 = FALSE,
                    dims = c(length(folds), length(numbers("starts")) - 1))
} else {
  dim(Z) <- c(length(folds), length(Z) / length(folds))
}
y <- numbers("y")
if (family == "cox") y <- matrix(y, ncol = 2, dimnames = list(NULL, c("time", "status")))
lambdas <- if (file.exists(at("lambdas"))) numbers("lambdas") else NULL

times <- numeric(0)
for (repetition in seq_len(as.integer(arguments[3]))) {
  times[repetition] <- system.time(
    fit <- cv.glmnet(Z, y, family = family, lambda = lambdas, foldid = folds,
                     standardize = is.null(lambdas))$glmnet.fit
  )[["elapsed"]]
}
writeBin(as.vector(rbind(if (family == "cox") 0 else fit$a0, as.matrix(fit$beta))), at("path"))
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
writeBin(c(median(times), as.numeric(gsub("[^0-9]", "", peak)) * 1024 / 1e6), at("figures"))
