"""The prediction error of the Kalman filter over the usable frequencies, its gradient and its curvature."""
