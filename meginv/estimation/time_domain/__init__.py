"""Estimators that run a Kalman filter over the samples, for any model that implements `Dynamics`."""
