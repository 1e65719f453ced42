"""The Kalman filter and smoother: values from square roots, derivatives from covariances."""
