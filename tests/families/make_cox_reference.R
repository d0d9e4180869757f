# Writes cox_reference.csv and cox_data.csv, from R's survival package. Run it in this folder.
library(survival)
set.seed(1)
n <- 120
data <- data.frame(a = round(rnorm(n), 3), b = round(rnorm(n, 5), 3), c = rbinom(n, 1, 0.4))
data$stop <- ceiling(10 * rexp(n, exp(0.6 * data$a - 0.4 * (data$b - 5))))
data$start <- floor(runif(n) * data$stop * rbinom(n, 1, 0.5))
data$event <- rbinom(n, 1, 0.75)
data$stratum <- sample(1:3, n, replace = TRUE)
data$cluster <- rep(1:40, each = 3)
data$weight <- round(runif(n, 0.5, 2), 2)
data$shift <- round(rnorm(n, sd = 0.3), 3)
write.csv(data, "cox_data.csv", row.names = FALSE)

models <- list(
  plain = Surv(stop, event) ~ a + b + c,
  counting = Surv(start, stop, event) ~ a + b + c,
  everything = Surv(start, stop, event) ~ a + b + c + strata(stratum) + offset(shift)
)
rows <- list()
for (name in names(models)) for (ties in c("efron", "breslow")) {
  data$w <- if (name == "everything") data$weight else 1
  fit <- coxph(models[[name]], data, weights = w, ties = ties, cluster = cluster,
               control = coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100))
  curve <- function(row) summary(survfit(fit, data[row, ], se.fit = FALSE), times = c(2, 7.5, 15), extend = TRUE)$surv
  values <- c(coef(fit), sqrt(diag(fit$var)), curve(1), curve(2))
  what <- rep(c("coef", "robust_error", "survival", "survival"), each = 3)
  rows[[length(rows) + 1]] <- data.frame(model = name, ties = ties, what = what, value = sprintf("%.14g", values))
}
write.csv(do.call(rbind, rows), "cox_reference.csv", row.names = FALSE, quote = FALSE)
