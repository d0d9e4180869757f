# Writes reference.json. Run it from this folder, after `python ../effects/models.py <folder>` has
# written the tables there: Rscript make_reference.R <folder>
library(clubSandwich)
library(sandwich)
table <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
errors <- function(matrix, terms) list(std_error = unname(sqrt(diag(as.matrix(matrix)))[terms]))
cr2 <- function(fit, cluster, terms) {
  found <- coef_test(fit, vcov = "CR2", cluster = cluster, coefs = terms)
  list(std_error = found$SE, df = found$df_Satt)
}

roads <- table("Fatalities")[-seq(1, 150, 4), ]
terms <- c("beertax", "unemp")
pooled <- lm(rate ~ beertax + unemp, roads)
weighted <- lm(rate ~ beertax + unemp, roads, weights = pop / mean(pop))
panel <- lm(rate ~ beertax + unemp + factor(state) + factor(year), roads)
women <- table("Contraception")
logistic <- glm(use ~ age + urban, binomial, women, epsilon = 1e-13)
found <- list(
  "pooled cr1" = errors(vcovCL(pooled, roads$state), terms),
  "pooled cr2" = cr2(pooled, roads$state, terms),
  "pooled jackknife" = errors(vcovCR(pooled, roads$state, type = "CR3"), terms),
  "pooled model" = errors(vcov(pooled), terms),
  "rows cr1" = errors(vcovHC(pooled, "HC1"), terms),
  "rows cr2" = cr2(pooled, seq_len(nrow(roads)), terms),
  "rows jackknife" = errors(vcovHC(pooled, "HC3"), terms),
  "weighted cr1" = errors(vcovCL(weighted, roads$state), terms),
  "weighted cr2" = cr2(weighted, roads$state, terms),
  "panel cr2" = cr2(panel, roads$state, terms),
  "panel model" = errors(vcov(panel), terms),
  "logistic cr2" = cr2(logistic, women$district, c("age", "urbanY")),
  "logistic model" = errors(vcov(logistic), c("age", "urbanY"))
)
jsonlite::write_json(found, "reference.json", digits = 10, pretty = TRUE)
