"""The Kalman filter and smoother: in square-root form, or for large models in float64 in covariance form."""
