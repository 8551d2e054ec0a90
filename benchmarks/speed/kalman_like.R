# Fits q/r by R's own Kalman likelihood, with the scale concentrated out.
# Arguments: a file of float64 readings, the number of states (1 or 2), and the interval.
# Prints the CPU seconds of the fit alone, and q/r.
arguments <- commandArgs(trailingOnly = TRUE)
z <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
n <- as.integer(arguments[2])
dt <- as.numeric(arguments[3])
transition <- if (n == 1) matrix(1) else matrix(c(1, 0, dt, 1), 2)
Q <- if (n == 1) matrix(dt) else matrix(c(dt^3 / 3, dt^2 / 2, dt^2 / 2, dt), 2)
unknown <- diag(n) * 1e7

objective <- function(log_ratio) {
  KalmanLike(z, list(T = transition, Z = c(1, 0)[1:n], h = 1, V = Q * exp(log_ratio),
                     a = c(z[1], 0)[1:n], P = unknown, Pn = unknown))$Lik
}

best <- optimize(objective, c(-20, 5))  # the first call also compiles the function
seconds <- system.time(for (again in 1:3) optimize(objective, c(-20, 5)))
cat(sum(seconds[1:2]) / 3, exp(best$minimum), "\n")
