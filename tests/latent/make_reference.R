# Writes reference.json. Run it from this folder, after `python models.py <folder>` has written the
# tables there: Rscript make_reference.R <folder>
library(coxme)
library(lmerTest)
library(survival)
table <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
tight_glm <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
rows <- c(1, 2, 17, 40)

mixed <- function(fit) {
  parts <- as.data.frame(VarCorr(fit))
  df <- if (isLMM(fit)) list(df = unname(coef(summary(fit))[, "df"]))
  # With quadrature, lme4 measures the likelihood from that of the saturated model.
  loglik <- if (isLMM(fit) || getME(fit, "devcomp")$dims[["nAGQ"]] == 1) list(loglik = c(logLik(fit)))
  c(df, loglik, list(
    coef = unname(fixef(fit)), errors = unname(sqrt(diag(as.matrix(vcov(fit))))),
    variances = sort(parts$vcov[is.na(parts$var2)]), link = unname(predict(fit)[rows])
  ))
}
cox <- function(fit, count) list(loglik = fit$loglik[2], coef = unname(coef(fit)[1:count]), errors = unname(sqrt(diag(vcov(fit)))[1:count]))
frail <- function(fit) {
  list(coef = unname(fixef(fit)), loglik = unname(fit$loglik[2]), variances = sort(unname(unlist(VarCorr(fit)))))
}
exact <- coxme.control(eps = 1e-11, iter.max = 200, inner.iter = 50, sparse = c(1e6, 0), optpar = list(method = "BFGS", control = list(reltol = 1e-13)))
laplace <- function(formula, name, family) mixed(glmer(formula, table(name), family, control = tight_glm))

counts <- function(theta) glmer(y ~ lbase + trt + V4 + (1 | subject), table("epil"), MASS::negative.binomial(theta), nAGQ = 25, control = tight_glm)
# The saturated model's likelihood depends on theta.
saturated <- function(theta) with(table("epil"), sum(dnbinom(y, theta, mu = y, log = TRUE)))
theta <- optimize(function(theta) logLik(counts(theta)) + saturated(theta), c(2, 30), maximum = TRUE, tol = 1e-5)$maximum
grouse <- table("grouseticks")
ticks <- TICKS ~ year + height + (1 | BROOD) + (1 | LOCATION)
found <- list(
  slopes = mixed(lmer(Reaction ~ Days + (Days | Subject), table("sleepstudy"), control = tight)),
  crossed = mixed(lmer(attain ~ verbal + sex + social + (1 | primary) + (1 | second), table("ScotsSec"), control = tight)),
  nested = mixed(lmer(yield ~ nitro + (1 | Block) + (1 | plot), table("Oats"), control = tight)),
  "nested by name" = mixed(lmer(strength ~ x + (1 | batch / cask), table("Pastes"), control = tight)),
  "two slopes" = mixed(lmer(weight ~ Time + squared + (Time + squared | Chick), table("ChickWeight"), control = tight)),
  "nested slopes" = mixed(lmer(math ~ year + (year | childid) + (year | schoolid), table("egsingle"), control = tight)),
  weighted = mixed(lmer(weight ~ Time + (1 | Chick), table("ChickWeight"), weights = w, control = tight)),
  "absorbed and random" = mixed(lmer(rate ~ beertax + unemp + factor(year) + (1 | state), table("Fatalities"), control = tight)),
  logistic = mixed(glmer(use ~ age + urban + livch + (1 | district), table("Contraception"), binomial, nAGQ = 25, control = tight_glm)),
  trials = mixed(glmer(share ~ period + (1 | herd), table("cbpp"), binomial, weights = size, nAGQ = 25, control = tight_glm)),
  poisson = mixed(glmer(y ~ lbase + trt + V4 + (1 | subject), table("epil"), poisson, nAGQ = 25, control = tight_glm)),
  "negative binomial" = c(mixed(counts(theta)), list(theta = theta)),
  "crossed logistic" = laplace(y ~ Gender + btype + situ + (1 | id) + (1 | item), "VerbAgg", binomial),
  "nested poisson" = c(laplace(ticks, "grouseticks", poisson), list(intervals = c(confint(glmer(ticks, grouse, poisson), "theta_", quiet = TRUE)))),
  "absorbed and nested" = laplace(TICKS ~ height + year + (1 | BROOD) + (1 | LOCATION), "grouseticks", poisson),
  "nested negative binomial" = laplace(TICKS ~ year + height + (1 | BROOD) + (1 | LOCATION), "grouseticks", MASS::negative.binomial(3)),
  "logistic slope" = laplace(use ~ age + u + livch + (u | district), "Contraception", binomial),
  "probit slope" = laplace(use ~ age + u + livch + (u | district), "Contraception", binomial("probit")),
  probit = mixed(glmer(use ~ age + urban + livch + (1 | district), table("Contraception"), binomial("probit"), nAGQ = 25, control = tight_glm)),
  "factor slope" = mixed(lmer(score ~ Machine + (Machine | Worker), table("Machines"), control = tight)),
  "nested frailties" = frail(coxme(Surv(tstart, tstop, status) ~ treat + age + (1 | id) + (1 | center), table("cgd"), control = exact)),
  frailty = frail(coxme(Surv(time, status) ~ age + sex + (1 | id), table("kidney"), control = exact)),
  matched = cox(clogit(case ~ spontaneous + induced + strata(stratum), table("infert")), 2),
  conditional = cox(clogit(use ~ age + urban + livch + strata(district), table("Contraception")), 5),
  strata = cox(coxph(Surv(time, status) ~ age + sex + strata(inst), table("cancer")), 2)
)

numbers <- function(values) {
  text <- paste(signif(values, 11), collapse = ", ")
  if (length(values) > 1) paste0("[", text, "]") else text
}
object <- function(entries, write, indent) {
  lines <- paste0(indent, '  "', names(entries), '": ', sapply(entries, write), collapse = ",\n")
  paste0("{\n", lines, "\n", indent, "}")
}
writeLines(object(found, function(model) object(model, numbers, "  "), ""), "reference.json")
