"""Models from statsmodels' regressions."""
